package exporter

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/whichhop/whichhop/internal/input/targets"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

const (
	timeoutHeader = "X-Prometheus-Scrape-Timeout-Seconds"
	// margin is the part of a scrape timeout that is kept for the answer to travel.
	margin = 500 * time.Millisecond
)

// choices are the parameters other than the target, with the values of each.
var choices = map[string][]string{
	"protocol":  {string(trace.UDP), string(trace.ICMP), string(trace.TCP)},
	"multipath": {"true", "false"},
	"family":    {"4", "6"},
	"mode":      {"trace", "locate"},
}

// request is one call of /probe.
type request struct {
	host    string
	network string // for the resolver
	options trace.Options
	// search takes the place of options with mode=locate.
	search  *locate.Options
	timeout time.Duration
}

func parseRequest(r *http.Request, c Config) (q request, err error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return q, fmt.Errorf("the query cannot be read: %w", err)
	}
	for name, values := range query {
		switch allowed := choices[name]; {
		case allowed == nil && name != "target" && name != "loss":
			return q, fmt.Errorf("unknown parameter %.40q: expected target, mode, protocol, multipath, family or loss", name)
		case len(values) > 1:
			return q, fmt.Errorf("%s is given %d times", name, len(values))
		case allowed != nil && !slices.Contains(allowed, strings.ToLower(values[0])):
			return q, fmt.Errorf("%s=%.40q: expected one of %s", name, values[0], strings.Join(allowed, ", "))
		}
	}
	q = request{host: strings.TrimSpace(query.Get("target")), network: "ip" + query.Get("family"), options: c.Trace}
	if q.host == "" {
		return q, errors.New("name a host to trace, as in /probe?target=192.0.2.1")
	}
	if err := targets.Check(q.host); err != nil {
		return q, err
	}
	if q.timeout, err = timeout(r.Header.Get(timeoutHeader), c.Timeout); err != nil {
		return q, err
	}
	protocol := trace.Protocol(strings.ToLower(query.Get("protocol")))
	if strings.EqualFold(query.Get("mode"), "locate") {
		q.search, err = searchOptions(query, protocol, c)
		return q, err
	}
	if query.Has("loss") {
		return q, errors.New("loss needs mode=locate")
	}
	q.options.Protocol = cmp.Or(protocol, trace.UDP)
	multipath := strings.ToLower(query.Get("multipath"))
	q.options.Multipath = multipath != "false" && q.options.Protocol != trace.ICMP
	if multipath == "true" && !q.options.Multipath {
		return q, errors.New("multipath=true needs protocol udp or tcp")
	}
	if q.options.Protocol != trace.UDP {
		q.options.TokenKey = nil // only UDP has room for a token
	}
	return q, nil
}

func searchOptions(query url.Values, protocol trace.Protocol, c Config) (*locate.Options, error) {
	if query.Has("multipath") {
		return nil, errors.New("mode=locate always covers every path: leave multipath out")
	}
	o := &locate.Options{Protocol: protocol, Port: c.Trace.Port, Rate: c.LocateRate, MaxTTL: c.Trace.MaxTTL, Wait: c.Trace.Wait, Wire: c.Trace.Wire}
	if protocol == "" || protocol == trace.UDP {
		o.TokenKey = c.Trace.TokenKey
	}
	if query.Has("loss") {
		var err error
		o.LossPercent, err = strconv.ParseFloat(query.Get("loss"), 64)
		if inRange := o.LossPercent >= locate.MinLossPercent && o.LossPercent <= 100; err != nil || !inRange {
			return nil, fmt.Errorf("loss=%.40q: expected a percentage from %v to 100", query.Get("loss"), locate.MinLossPercent)
		}
	}
	return o, nil
}

func timeout(header string, limit time.Duration) (time.Duration, error) {
	if header == "" {
		return limit, nil
	}
	seconds, err := strconv.ParseFloat(header, 64)
	if positive := seconds > 0; err != nil || !positive { // NaN is not positive
		return 0, fmt.Errorf("%s: %.40q is not a positive number", timeoutHeader, header)
	}
	seconds = max(seconds-margin.Seconds(), seconds/2)
	return time.Duration(min(seconds, limit.Seconds()) * float64(time.Second)), nil
}
