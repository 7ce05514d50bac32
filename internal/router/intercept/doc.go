// Package intercept builds and installs the nftables rules that take expiring packets and
// errors from the kernel, and reads the packets that they hand over.
//
// The rules fail open in three ways. Their table belongs to a socket, and goes
// when the process does. They need a heartbeat that expires unless the packet
// loop renews it. And they leave all that is over the rate limits to the kernel.
package intercept
