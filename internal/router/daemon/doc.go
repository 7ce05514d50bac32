// Package daemon is "whichhop serve": it joins the policy, the router's state,
// the nftables rules and the responder. One goroutine answers packets, and
// another fits the rules to the router.
package daemon
