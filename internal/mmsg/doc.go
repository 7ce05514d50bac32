// Package mmsg sends and receives several datagrams in one system call, without
// allocating.
package mmsg
