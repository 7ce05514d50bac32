package targets

import (
	"fmt"
	"strings"
	"testing"
)

// summary gives each host as NAME=HOST, a bad line as !NUMBER, and a doubt as ?NUMBER.
func summary(text, column string) string {
	var found []string
	doubt := func(line int, _ string) { found = append(found, fmt.Sprint("?", line)) }
	for line, err := range Read(strings.NewReader(text), Options{Column: column, OnDoubt: doubt}) {
		switch {
		case err != nil:
			found = append(found, err.Error())
		case line.Err != nil:
			found = append(found, fmt.Sprint("!", line.Number))
		case line.Name != line.Host:
			found = append(found, line.Name+"="+line.Host)
		default:
			found = append(found, line.Host)
		}
	}
	return strings.Join(found, " ")
}

func TestListsAsPeopleHaveThem(t *testing.T) {
	const unclear = "it is not plain which column holds the hosts: choose one with --column. The columns are "
	for _, c := range []struct{ text, column, want string }{
		{"gw\nhost-7\nip.example\n", "", "gw host-7 ip.example"},
		{"GW1\nGW2\n10.0.0.1", "", "GW1 GW2 10.0.0.1"},
		{"10.0.0.1 # core, Oslo\n10.0.0.2\t# edge; Bergen", "", "10.0.0.1 10.0.0.2"},
		{"a,b\n10.0.0.1\n", "", "!1 10.0.0.1"},
		{"https://a.example/x?y=1,2\n[fd00::1]\nb.example:22\n10.0.0.1/32\nbücher.example", "", "a.example fd00::1 b.example 10.0.0.1 bücher.example"},
		{"IP Address\n10.0.0.1", "", "10.0.0.1"},
		{"hostname\ncore1\n", "", "core1"},
		{"Hosts to check\n\nHost\n10.0.0.1", "", "10.0.0.1"},
		{"server\n10.0.0.1", "", "?1 10.0.0.1"},
		{"Ziel\n10.0.0.1", "ziel", "10.0.0.1"},
		{"10.0.0.1", "2", `--column "2": the list has no such column`},

		{"Site,Hostname,IP Address,Netmask\nOslo,core1,10.0.0.1,255.0.0.0\n,,,\nBergen,core2,,\nHostname,Site,IP address\n\"a, b\",,fd00::1,", "", "core1=10.0.0.1 !4 fd00::1"},
		{"sep=;\nGer\xe4t;Adresse;Ort\nKern;10.0.0.1;K\xf6ln, Dom", "", "10.0.0.1"},
		{"Routers,,\nExported 2026-01-02,,\n\nname,mgmt_ip,notes\nr1,10.0.0.1,\"two\n\n# lines, \"\"quoted\"\"\"\nr2,10.0.0.2,19\" rack #4", "", "10.0.0.1 10.0.0.2"},
		{"Inventory\nhost\tsite\ncore1\tOslo", "", "?1 core1"},
		{"#,Address,IP\n1,1 High Street,10.0.0.1", "", "10.0.0.1"},
		{"name,ip\nr1,10.0.0.256\nr2,10.0.0.2", "", "!2 10.0.0.2"},
		{"host,site\nto be decided,Oslo\nr2,Bergen", "", "!2 r2"},
		{"name,ip\n", "", ""},
		{"r1,10.0.0.1\nr2,10.0.0.2", "", "10.0.0.1 10.0.0.2"},
		{"Oslo;r1.example.net\nBergen;r2", "", "r1.example.net r2"},
		{"src_ip,dst_ip\n10.0.0.1,10.0.0.2", "", unclear + `1 "src_ip", 2 "dst_ip"`},
		{"ipv4,ipv6\n10.0.0.1,", "", unclear + `1 "ipv4", 2 "ipv6"`},
		{"host,gateway\nr1,10.0.0.254", "", unclear + `1 "host", 2 "gateway"`},
		{"10.0.0.1,10.0.0.2", "", unclear + `1 "10.0.0.1", 2 "10.0.0.2"`},
		{"r1,Oslo\nr2,Bergen", "", unclear + `1 "r1", 2 "Oslo"`},
		{"r1,Oslo\nr2,Bergen", "1", "r1 r2"},
		{"Von,Nach\n10.0.0.1,10.0.0.2", "2", "10.0.0.2"},
		{"Von,Nach\nr1,r2", " NACH", "r2"},
		{"Von,Nach\nr1,r2", "to", `--column "to" matches 0 columns. The columns are 1 "Von", 2 "Nach"`},
		{"10.0.0.1 10.0.0.2\n", "", "!1"},
		{"10.0.0.1 10.0.0.2\n", "2", "10.0.0.2"},
		{"ip,notes\n10.0.0.1,\"open\n10.0.0.2,x", "", "line 2: a quote is not closed within 4096 bytes"},

		{"127.0.0.1\tlocalhost\n::1 localhost ip6-localhost\nfe00::0 ip6-localnet\nff02::1\tip6-allnodes\n10.0.0.1  r1.example r1 # core", "", "localhost=127.0.0.1 localhost=::1 r1.example=10.0.0.1"},
		{"NAME   IP\nr1     10.0.0.1", "", "r1=10.0.0.1"},

		{`; the lab, and more
mail.example
[web]
w[08:10].example:2222
r1
[core] # of the network
r1 ansible_user="a b" ansible_host=10.0.0.1
mail.example
db-[a:c:2] x=1
r2 ansible_host="{{ address }}"
[all:vars]
ntp=ntp.example
[site:children]
web
[last]
r1
fd00::1`, "", "mail.example w08.example w09.example w10.example r1=10.0.0.1 db-a db-c !10 fd00::1"},
		{"r1 ansible_host=10.0.0.1\nr2 ansible_host='10.0.0.2'", "", "r1=10.0.0.1 r2=10.0.0.2"},
		{"[a]\nr[0:999999999]\nr[0:999]-[0:999]\nr[2:1]\nr1", "", "!2 !3 !4 r1"},
		{"[a]\nr[1:60000]\ns[1:60000]", "", "the inventory is over the limit of 100000 hosts"},
		{"all:\n  hosts:", "", "this is YAML or JSON: give one host a line, CSV, a hosts file or an inventory in INI form"},
		{"PK\x03\x04", "", "this is a workbook or an archive, and not text: save the sheet as CSV"},
	} {
		for _, text := range []string{c.text, "\ufeff" + strings.ReplaceAll(strings.ToValidUTF8(c.text, "ä"), "\n", " \r\n")} {
			if got := summary(text, c.column); got != c.want {
				t.Errorf("%q with --column %q:\n got %s\nwant %s", text, c.column, got, c.want)
			}
		}
	}
}

func TestParse(t *testing.T) {
	for text, want := range map[string]string{ // the host, and its ports for TCP and UDP
		"example.net": "example.net 0 0", "fd00::1:443": "fd00::1:443 0 0", "fe80::1%eth0": "fe80::1%eth0 0 0",
		"10.0.0.1:53": "10.0.0.1 53 53", "[fd00::1]": "fd00::1 0 0", "[fe80::1%eth0]:22": "fe80::1%eth0 22 22",
		"10.0.0.1/32": "10.0.0.1 0 0", "fd00::1/128": "fd00::1 0 0", "example.net/a": "example.net 0 0",
		"HTTPS://me:pw@example.net/100%?a#b": "example.net 443 0", "http://[fe80::1%25eth0]:8080/": "fe80::1%eth0 8080 0",
		"udp://bücher.example:53": "bücher.example 53 53",
		"10.0.0.1/24":             "is a prefix", "10.0.0.1/33": "is a prefix", "a:0": "expected a port", "a:65536": "expected a port", "a:": "expected a port",
		"a:b": "neither", "fd00:::1": "neither", "[fd00::1": "neither", "https://": "neither", "https://me:pw@a:b/": `"https://a:b" is neither`,
	} {
		target, err := Parse(text)
		got := fmt.Sprint(target.Host, " ", target.PortFor("tcp"), " ", target.PortFor("udp"))
		if err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %s, %v", text, got, err)
		}
	}
}
