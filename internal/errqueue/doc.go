// Package errqueue reads what Linux says of an ICMP error on a socket's error queue.
package errqueue
