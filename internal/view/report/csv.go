package report

import (
	"encoding/csv"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// listSeparator is between the items of a cell that holds several.
const listSeparator = " | "

// CSV streams traces as one table, with a row for each responder.
type CSV struct {
	out     *csv.Writer
	started bool
	row     csvRow
}

// NewCSV returns a table whose header is written with its first trace.
func NewCSV(w io.Writer) *CSV { return &CSV{out: csv.NewWriter(w)} }

// csvRow is filled by the same calls for the header and for data, so the two cannot drift apart.
type csvRow struct {
	cells  []string
	header bool
}

func (r *csvRow) put(column, value string) { r.putUnder("", column, value) }

func (r *csvRow) putUnder(prefix, column, value string) {
	if r.header {
		value = strings.ReplaceAll(prefix+column, " ", "_")
	}
	r.cells = append(r.cells, NoFormula(value))
}

// csvRecord is what one row is about. A silent hop has no reply.
type csvRecord struct {
	result   *trace.Result
	hop      trace.Hop
	reply    trace.Responder
	links    string
	findings []trace.Finding
}

// Write adds the rows of one trace, and flushes them.
func (c *CSV) Write(result trace.Result) error {
	if !c.started {
		c.started = true
		c.emit(&csvRecord{result: &trace.Result{}}, true)
	}
	links, left := linksByReply(result), slices.Clone(result.Findings)
	for _, hop := range result.Hops {
		record := csvRecord{result: &result, hop: hop}
		left = slices.DeleteFunc(left, func(f trace.Finding) bool {
			if f.TTL == hop.TTL {
				record.findings = append(record.findings, f)
			}
			return f.TTL == hop.TTL
		})
		if hop.TooBig != nil { // it answered none of the hop's probes
			c.emit(&csvRecord{result: &result, hop: trace.Hop{TTL: hop.TTL, MTU: hop.MTU}, reply: *hop.TooBig}, false)
		}
		for _, record.reply = range hop.Responders {
			if links != nil {
				record.links = links[senderOf(hop.TTL, record.reply)]
			}
			c.emit(&record, false)
			record.findings = nil
		}
		if len(hop.Responders) == 0 {
			c.emit(&record, false)
		}
	}
	if len(left) > 0 || len(result.Hops) == 0 {
		c.emit(&csvRecord{result: &result, findings: left}, false)
	}
	c.out.Flush()
	return c.out.Error()
}

type sender struct {
	ttl            int
	address        string
	node, underlay icmpext.Node
}

func senderOf(ttl int, r trace.Responder) sender {
	return sender{ttl, r.Address.String(), r.Extensions.Node, r.UnderlayNode()}
}

func linksByReply(result trace.Result) map[sender]string {
	if result.Graph == nil {
		return nil
	}
	m, links := topology.Of(result), map[sender]string{}
	for _, r := range m.Routers {
		text := cellList(m.From(r), func(l trace.Link) string { return linkText(m, l) })
		for _, reply := range r.Replies {
			links[senderOf(r.TTL, reply)] = text
		}
	}
	return links
}

func (c *CSV) emit(record *csvRecord, header bool) {
	row := &c.row
	row.cells, row.header = row.cells[:0], header
	result, r := record.result, &record.reply
	var sent, icmpType, icmpCode, icmpMTU, ending, complete string
	if record.hop.Sent != 0 {
		sent = strconv.Itoa(record.hop.Sent)
	}
	if r.ICMP != nil {
		icmpType, icmpCode, icmpMTU = strconv.Itoa(int(r.ICMP.Type)), strconv.Itoa(int(r.ICMP.Code)), number("", r.ICMP.MTU)
		ending = mark(*r, result.Target.Address)
	}
	if result.Graph != nil {
		complete = strconv.FormatBool(result.Graph.Complete)
	}
	row.put("target", Escape(result.Target.Name))
	row.put("target_address", address(result.Target.Address))
	row.put("protocol", string(result.Protocol))
	row.put("reached", strconv.FormatBool(result.Reached))
	row.put("ttl", number("", uint32(record.hop.TTL)))
	row.put("sent", sent)
	row.put("replies", strconv.Itoa(len(r.RTTMillis)))
	row.put("address", address(r.Address))
	row.put("name", Escape(r.Name))
	row.put("rtt_ms", cellList(r.RTTMillis, millis))
	row.put("mark", ending)
	row.put("finding_kinds", cellList(record.findings, func(f trace.Finding) string { return Escape(string(f.Kind)) }))
	row.put("findings", cellList(record.findings, func(f trace.Finding) string { return Escape(f.Message) }))
	row.put("icmp_type", icmpType)
	row.put("icmp_code", icmpCode)
	row.put("icmp_mtu", icmpMTU)
	row.put("mtu", number("", uint32(record.hop.MTU)))
	row.put("rewritten", rewriteText(r.Rewritten))
	row.put("as_number", number("", r.AS.Number))
	row.put("as_name", Escape(r.AS.Name))
	row.put("city", Escape(r.Place.City))
	row.put("country", Escape(r.Place.Country))
	e := &r.Extensions
	row.router("", &e.Router)
	row.put("multipath_total", number("", uint32(e.Multipath.Total)))
	row.put("multipath_members", cellList(e.Multipath.Members, func(m icmpext.Member) string { return memberObject(m).String() }))
	row.router("underlay_", &e.Underlay)
	row.put("unknown", cellList(withoutColumns(e), unknownText))
	row.put("unreadable", Escape(r.Unreadable))
	row.put("links", record.links)
	row.put("complete", complete)
	row.put("probes_sent", strconv.Itoa(result.ProbesSent))
	row.put("discarded", strconv.Itoa(result.Discarded))
	row.put("pointer", number("", e.Pointer))
	row.put("started", Timestamp(result.Started))
	row.put("source_name", Escape(result.Source.Name))
	row.put("source_address", address(result.Source.Address))
	_ = c.out.Write(row.cells) // the writer keeps its error until Write asks
}

func (r *csvRow) router(prefix string, router *icmpext.Router) {
	r.putUnder(prefix, "node_name", Escape(router.Node.Name.String()))
	r.putUnder(prefix, "node_address", address(router.Node.Address))
	for i, in := range inRoles(router) {
		role, o := prefix, interfaceObject("", *in)
		if r.header {
			role += roles[i]
		}
		r.putUnder(role, "_name", o.Name)
		r.putUnder(role, "_address", o.Address)
		r.putUnder(role, "_index", o.Index)
		r.putUnder(role, "_mtu", o.MTU)
	}
	r.putUnder(prefix, "mpls", cellList(router.MPLS, labelText))
}

func cellList[T any](items []T, text func(T) string) string {
	return strings.Join(each(items, text), listSeparator)
}

// formulaSigns start a formula. Spreadsheets in East Asian locales take the wide forms too.
const formulaSigns = "=+-@＝＋－＠"

// NoFormula puts an apostrophe before whatever a spreadsheet would evaluate.
// Where the comma is the decimal sign, spreadsheets split rows at semicolons
// whatever the quotes, so the text after one counts as a cell too.
func NoFormula(cell string) string {
	if !strings.ContainsAny(cell, formulaSigns) {
		return cell
	}
	parts := strings.Split(cell, ";")
	for i, part := range parts {
		start := strings.TrimLeftFunc(part, func(r rune) bool { return r == '"' || unicode.IsSpace(r) })
		if strings.IndexAny(start, formulaSigns) == 0 {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}
