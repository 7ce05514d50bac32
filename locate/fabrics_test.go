package locate_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

var (
	fabrics     = flag.Int("fabrics", 60, "how many seeded fabrics to search")
	firstFabric = flag.Int("first-fabric", 1, "the seed of the first")
	faintest    = flag.Bool("faintest", false, "make every fault a loss of exactly --loss")
)

// broken is a fault that was put on a cable, toward the target.
type broken struct {
	port *sim.Port
	kind locate.Kind
}

// scene is a random fabric, and what is wrong with it.
type scene struct {
	*sim.Network
	ipv4   bool
	faults []broken
	// about lists its traits, for a failure's message.
	about []string
}

func (s *scene) note(format string, args ...any) {
	s.about = append(s.about, fmt.Sprintf(format, args...))
}

// forward returns the cables' ends that face the target.
func forward(n *sim.Network) (ports []*sim.Port) {
	for i, node := range n.Nodes {
		for _, p := range node.Ports {
			if slices.Index(n.Nodes, p.Peer.Node) > i {
				ports = append(ports, p)
			}
		}
	}
	return ports
}

func randomScene(seed uint64) *scene {
	random := rand.New(rand.NewPCG(seed, 15))
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	widths := []int{1}
	for range 1 + random.IntN(3) {
		widths = append(widths, 2+random.IntN(4))
	}
	s := &scene{Network: sim.Tiers(seed, sim.Everything, append(widths, 1)...), ipv4: oneIn(2)}
	routers := s.Nodes[1 : len(s.Nodes)-1]
	inner := routers[1 : len(routers)-1]
	daemons := []int{100, 100, 50, 0}[random.IntN(4)]
	s.note("tiers %v, the daemon on %d%%", widths[1:], daemons)
	limited := oneIn(3)
	for _, r := range routers {
		if random.IntN(100) >= daemons {
			r.Reveal = sim.Reveal{}
		}
		if limited {
			r.Limit = []sim.Limit{{PerSecond: 100, Burst: 100}, {PerSecond: 500, Burst: 50}, {PerSecond: 10, Burst: 10}}[random.IntN(3)]
		}
	}
	if limited {
		s.Node("f").Limit = sim.LinuxLimit
		s.note("rate limits")
	}
	if oneIn(5) {
		r := inner[random.IntN(len(inner))]
		r.Silent = true
		s.note("%s is silent", r.Name)
	}
	if oneIn(6) {
		for _, r := range routers {
			r.Seed = seed
		}
		s.note("polarised")
	}
	ports := forward(s.Network)
	if oneIn(3) {
		for _, p := range ports {
			p.Loss, p.Peer.Loss = random.Float64()*0.0002, random.Float64()*0.0002
		}
		s.note("background loss")
	}
	if oneIn(4) {
		p := ports[1+random.IntN(len(ports)-2)].Peer
		p.Loss = []float64{0.01, 0.03, 0.1, 1}[random.IntN(4)]
		s.note("%s %s loses %v on the way back", p.Node.Name, p.Name, p.Loss)
	}
	for range random.IntN(4) {
		s.breakOne(random)
	}
	return s
}

// breakOne picks a cable that some flows cross and get past, and that no flow would
// confuse with a faulty one.
func (s *scene) breakOne(random *rand.Rand) {
	fault, kind := sim.Fault{Loss: 0.01}, locate.Loss
	if !*faintest {
		switch n := random.IntN(9); n {
		case 0:
			fault.Loss, kind = 1, locate.BlackHole
		case 1:
			fault, kind = sim.Fault{DropOver: 1400}, locate.MTU
		case 2:
			fault, kind = sim.Fault{Delay: 5 * time.Millisecond}, locate.Delay
		default:
			fault.Loss = []float64{0.01, 0.01, 0.015, 0.02, 0.05, 0.1}[n-3]
		}
	}
	ports := forward(s.Network)
	for range 20 {
		p := ports[1+random.IntN(len(ports)-2)]
		if faults := append(slices.Clone(s.faults), broken{p, kind}); s.visible(faults) {
			fault.Delay += p.Delay
			p.Fault, s.faults = fault, faults
			s.note("%s %s: %s %+v", p.Node.Name, p.Name, kind, fault)
			return
		}
	}
}

// visible reports whether each fault has flows that meet no other, and come back, and
// whether some flows meet none.
func (s *scene) visible(faults []broken) bool {
	const flows = 400
	alone, clean := map[*sim.Port]int{}, 0
	for port := range uint16(flows) {
		way, back := s.Way(s.Node("f"), s.ipv4, 40000+port, 33434)
		met := slices.DeleteFunc(slices.Clone(faults), func(b broken) bool { return !slices.Contains(way, b.port) })
		switch {
		case slices.ContainsFunc(back, func(p *sim.Port) bool { return p.Loss == 1 }):
		case len(met) == 0:
			clean++
		case len(met) == 1:
			alone[met[0].port]++
		}
	}
	return clean > 0 && len(alone) == len(faults)
}

// is reports whether a link of a result is a cable, by as much as the routers told.
func is(l locate.Link, p *sim.Port) bool {
	switch {
	case !l.Outgoing.IsZero():
		return l.From.Name == p.Node.Name && l.Outgoing.Name.String() == p.Name
	case l.To.Address.IsValid():
		return slices.Contains(p.Peer.Addresses, l.To.Address)
	case l.From.TTL == 0:
		return !p.Node.Router
	}
	return p.Node.Owns(l.From.Address) || !l.From.Address.IsValid() && strings.HasPrefix(p.Node.Name, fmt.Sprintf("r%d-", l.From.TTL))
}

func names(f locate.Fault, b broken) bool { return namesItself(f, b) || namesTheWayTo(f, b) }

func namesItself(f locate.Fault, b broken) bool {
	return f.Kind == b.kind && slices.ContainsFunc(f.Links, func(l locate.Link) bool { return is(l, b.port) })
}

// namesTheWayTo is for a black hole that leaves a silent router. No probe can tell it
// from one on the link into that router, so the verdict must say that it may be either.
func namesTheWayTo(f locate.Fault, b broken) bool {
	router := b.port.Node
	return b.kind == locate.BlackHole && router.Silent && strings.HasSuffix(f.Message, "or behind a router that never answers") &&
		slices.ContainsFunc(router.Ports, func(p *sim.Port) bool { return namesItself(f, broken{p.Peer, b.kind}) })
}

func targets(n *sim.Network, ipv4 bool, hosts ...string) (all []trace.Target) {
	for _, host := range hosts {
		all = append(all, trace.Target{Name: host, Address: n.Node(host).Address(ipv4)})
	}
	return all
}

func words(r locate.Result) string {
	var lines []string
	for _, f := range r.Faults {
		lines = append(lines, f.Message)
	}
	lines = append(lines, r.Summary, fmt.Sprintf("%d probes, %d flows, %.0f s", r.ProbesSent, r.Flows, r.Seconds))
	return strings.Join(append(lines, r.Notes...), "\n")
}

// score counts what went right and wrong on some fabrics.
type score struct {
	faults, missed int
	// behindSilence counts the faults that only namesTheWayTo accepts.
	behindSilence int
	// These count runs.
	accusing, falselyClear, undecided int
	// Of the losses that were named with one link, so many had their true rate within the interval.
	intervals, held int
}

// judge returns what was wrong with a result, for the log.
func (sc *score) judge(s *scene, r locate.Result) (wrong []string) {
	for _, b := range s.faults {
		sc.faults++
		i := slices.IndexFunc(r.Faults, func(f locate.Fault) bool { return names(f, b) })
		if i < 0 {
			sc.missed++
			wrong = append(wrong, "misses "+b.port.Node.Name+" "+b.port.Name)
		} else if !slices.ContainsFunc(r.Faults, func(f locate.Fault) bool { return namesItself(f, b) }) {
			sc.behindSilence++
		} else if f := r.Faults[i]; b.kind == locate.Loss && len(f.Links) == 1 {
			if sc.intervals++; f.LossInterval[0] <= 100*b.port.Loss && 100*b.port.Loss <= f.LossInterval[1] {
				sc.held++
			}
		}
	}
	if slices.ContainsFunc(r.Faults, func(f locate.Fault) bool {
		return len(f.Links) > 0 && !slices.ContainsFunc(s.faults, func(b broken) bool { return names(f, b) })
	}) {
		sc.accusing++
		wrong = append(wrong, "names an innocent link")
	}
	if r.Clear() && len(s.faults) > 0 {
		sc.falselyClear++
	}
	if !r.Conclusive {
		sc.undecided++
	}
	return wrong
}

// The full measure is: go test ./locate -run RandomFabrics -fabrics 1000 -v
func TestRandomFabrics(t *testing.T) {
	var (
		total score
		lock  sync.Mutex
		runs  errgroup.Group
	)
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for seed := *firstFabric; seed < *firstFabric+*fabrics; seed++ {
		runs.Go(func() error {
			s := randomScene(uint64(seed))
			r, err := locate.Run(s.Context(t.Context()), targets(s.Network, s.ipv4, "f"), locate.Options{})
			lock.Lock()
			defer lock.Unlock()
			if wrong := total.judge(s, r); wrong != nil || *fabrics == 1 {
				t.Logf("fabric %d %s\n%s\n--\n%s", seed, strings.Join(wrong, ", "), strings.Join(s.about, "\n"), words(r))
			}
			return err
		})
	}
	if err := runs.Wait(); err != nil {
		t.Fatal(err)
	}
	t.Logf("%d fabrics: %+v", *fabrics, total)
	// A small sample may have one miss where a large one has its 1%.
	if total.missed > max(total.faults/100, 1) || total.accusing > *fabrics/500 || total.falselyClear > *fabrics/500 {
		t.Fail()
	}
}
