/* Wine 8 knows no protocol 58. The test's binary asks it for ICMP in place of ICMPv6,
 * and this, preloaded into Wine's server, asks Linux for what was meant. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

int socket(int domain, int type, int protocol)
{
	if (domain == AF_INET6 && protocol == IPPROTO_ICMP)
		protocol = IPPROTO_ICMPV6;
	return syscall(SYS_socket, domain, type, protocol);
}
