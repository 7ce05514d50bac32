// Package daemon is "whichhop serve": it joins the policy, the router's state,
// the nftables rules and the responder in one loop.
package daemon
