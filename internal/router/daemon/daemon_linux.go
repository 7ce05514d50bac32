package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/doctor"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

var errPrivilege = errors.New("serve needs cap_net_admin and cap_net_raw: run it as root, or grant both")

// daemon joins its two halves to the kernel. The loop answers packets, and the
// fitter does all that may take long.
type daemon struct {
	loop   *loop
	fitter *fitter
	// packets and wake are the descriptors that the loop waits on, beside its watcher's.
	packets, wake int
	fits          chan *fit
	opened        []io.Closer
}

// Run answers under the configuration in file until ctx ends. SIGHUP reads the
// file again, and SIGUSR1 logs the counters.
func Run(ctx context.Context, file string, logger *slog.Logger) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, unix.SIGHUP, unix.SIGUSR1)
	defer signal.Stop(signals)

	d := &daemon{fits: make(chan *fit, 1)}
	defer d.close()
	if err := d.open(file, &warnings{logger: logger}); err != nil {
		return err
	}
	halves, ctx := errgroup.WithContext(ctx)
	halves.Go(func() error { return d.runLoop(ctx) })
	halves.Go(func() error {
		defer d.wakeLoop()
		return d.fitter.run(ctx, signals)
	})
	err := halves.Wait()
	if d.fitter.setup != nil {
		d.fitter.logCounters()
	}
	return err
}

// keep remembers a resource for closing, if it has been opened.
func keep[T io.Closer](d *daemon, open func() (T, error), err *error) (resource T) {
	if *err == nil {
		if resource, *err = open(); *err == nil {
			d.opened = append(d.opened, resource)
		}
	}
	return resource
}

func (d *daemon) open(file string, log *warnings) error {
	p, err := policy.Load(file)
	if err != nil {
		return err
	}
	if !doctor.Has(unix.CAP_NET_ADMIN) || !doctor.Has(unix.CAP_NET_RAW) {
		return errPrivilege
	}
	counters, bundles := newCounters(intercept.Limited), &intercept.Bundles{}
	l := newLoop(counters, log)
	senders := keep(d, func() (senders, error) { return openSenders(l.sent) }, &err)
	heartbeat, routes := keep(d, intercept.OpenHeartbeat, &err), keep(d, netstate.OpenRoutes, &err)
	remotes, tables := keep(d, netstate.OpenRemotes, &err), keep(d, intercept.OpenTables, &err)
	packets := keep(d, func() (*intercept.Log, error) { return intercept.OpenLog(p.LogGroup) }, &err)
	if err != nil {
		return err
	}
	if tables.Features.Queues {
		err = packets.BindQueue()
		log.warn("doing without a queue", err)
		tables.Features.Queues = err == nil
	}
	if d.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return fmt.Errorf("opening an event descriptor: %w", err)
	}
	l.packets, l.outlet, l.heartbeat, l.rehearsals = packets, senders, heartbeat, bundles
	l.Routes, l.Remotes, l.Bundles = routes, remotes, bundles
	d.loop, d.packets = l, packets.FD
	d.fitter = &fitter{
		warnings: log, file: file, policy: p, tables: tables, remotes: remotes, counters: counters,
		metrics: metricsServer{counters: counters}, requests: l.refits, deliver: d.deliver,
	}
	d.opened = append(d.opened, bundles, descriptor(d.wake), &d.fitter.metrics)
	return d.fitter.metrics.moveTo(p.MetricsListen)
}

type descriptor int

func (fd descriptor) Close() error { return unix.Close(int(fd)) }

func (d *daemon) close() {
	for _, c := range slices.Backward(d.opened) {
		_ = c.Close() // the process is ending
	}
}

func (d *daemon) wakeLoop() { _, _ = unix.Write(d.wake, []byte{0: 1, 7: 1}) } // any count but zero

// deliver returns once the loop answers by a fit.
func (d *daemon) deliver(ctx context.Context, f *fit) {
	select {
	case d.fits <- f:
		d.wakeLoop()
	case <-ctx.Done():
	}
	select {
	case <-f.adopted:
	case <-ctx.Done():
	}
}

func (d *daemon) runLoop(ctx context.Context) error {
	l := d.loop
	for ctx.Err() == nil {
		// poll leaves out a negative descriptor.
		waiting := [4]unix.PollFd{{Fd: int32(d.wake)}, {Fd: -1}, {Fd: -1}, {Fd: -1}}
		if l.knowsHost() {
			watched := l.fit.watcher.Descriptors()
			waiting[1].Fd, waiting[2].Fd, waiting[3].Fd = int32(d.packets), int32(watched[0]), int32(watched[1])
		}
		for i := range waiting {
			waiting[i].Events = unix.POLLIN
		}
		if _, err := unix.Poll(waiting[:], max(0, int(time.Until(l.nextBeat).Milliseconds())+1)); err != nil && !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("waiting for packets: %w", err)
		}
		if waiting[0].Revents != 0 {
			_, _ = unix.Read(d.wake, make([]byte, 8)) // which resets it
		}
		select {
		case f := <-d.fits:
			l.adopt(f)
		default:
			l.turn()
		}
	}
	l.notify(systemd.SdNotifyStopping)
	return l.stop()
}

// Rules returns the rules that a daemon with the caller's privileges would install now.
func Rules(p *policy.Policy) (string, error) {
	features, notes := setup.Features{Rewrites: true, Queues: true, NativeQueue: true, Sockets: true, Notrack: true}, ""
	var err error
	if !doctor.Has(unix.CAP_NET_ADMIN) {
		notes = "# Without cap_net_admin, the kernel is taken to have every feature.\n"
	} else if features, err = intercept.FindFeatures(); err != nil {
		return "", err
	}
	host, err := setup.Read(features)
	if err != nil {
		return "", err
	}
	s := setup.Choose(p, host)
	return fmt.Sprintf("# Mode: %s, because %s.\n%s%s", s.Mode, s.Why(), notes, intercept.Build(p, s)), nil
}
