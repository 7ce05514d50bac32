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
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/doctor"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
)

var errPrivilege = errors.New("serve needs cap_net_admin and cap_net_raw: run it as root, or grant both")

// daemon is used by one goroutine, so only its counters are locked. The
// heartbeat comes from the loop that answers, and so stops whenever answering does.
type daemon struct {
	responder.Responder
	warnings
	file     string
	table    *intercept.Table
	packets  *intercept.Log
	packet   intercept.Packet
	bundles  *intercept.Bundles
	routes   *netstate.Routes
	remotes  *netstate.Remotes
	changes  netstate.Watcher
	senders  []*sender
	counters *counters
	metrics  metricsServer
	opened   []io.Closer

	stale     bool // the state or the rules are out of date
	firewall  intercept.Firewall
	nextTrial time.Time
}

// Run answers under the configuration in file until ctx ends. SIGHUP reads the
// file again, and SIGUSR1 logs the counters.
func Run(ctx context.Context, file string, logger *slog.Logger) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, unix.SIGHUP, unix.SIGUSR1)
	defer signal.Stop(signals)

	d := &daemon{file: file, warnings: warnings{logger, map[string]warning{}}}
	defer d.close()
	if err := d.open(); err != nil {
		return err
	}
	d.warnOfSettings()
	defer d.logCounters()
	logger.Info("ready", "rules", len(d.Policy.Rules), "exact_paths", d.table.Rewrites)
	d.notify(systemd.SdNotifyReady)
	return d.loop(ctx, signals)
}

func (d *daemon) open() (err error) {
	if d.Policy, err = policy.Load(d.file); err != nil {
		return err
	}
	if !doctor.Has(unix.CAP_NET_ADMIN) {
		return errPrivilege
	}
	for kind, priority := range map[responder.Kind]int{
		responder.Expired: intercept.ExpiredPriority, responder.Error: intercept.ErrorPriority,
		intercept.Trial: intercept.TrialPriority, responder.Underlay: 0, responder.Probe: 0,
	} {
		s, err := openSender(kind, priority, d.sent)
		if err != nil {
			return err
		}
		d.senders, d.opened = append(d.senders, s), append(d.opened, s)
	}
	if d.routes, err = netstate.OpenRoutes(); err != nil {
		return err
	}
	d.Routes, d.opened = d.routes, append(d.opened, d.routes)
	if d.remotes, err = netstate.OpenRemotes(); err != nil {
		return err
	}
	d.Remotes, d.opened = d.remotes, append(d.opened, d.remotes)
	if d.changes, err = netstate.Watch(); err != nil {
		return err
	}
	d.opened = append(d.opened, d.changes)
	if d.table, err = intercept.OpenTable(); err != nil {
		return err
	}
	d.bundles = intercept.NewBundles(d.table)
	d.Bundles, d.opened = d.bundles, append(d.opened, d.table, d.bundles)
	if d.packets, err = intercept.OpenLog(d.Policy.LogGroup); err != nil {
		return err
	}
	d.opened = append(d.opened, d.packets)
	if d.table.Queues {
		err = d.packets.BindQueue()
		d.warn("doing without a queue", err)
		d.table.Queues = err == nil
	}
	d.counters = newCounters(d.table.Limited)
	d.metrics.counters = d.counters
	d.NAT = &intercept.NAT{}
	d.watchForNAT()
	d.firewall.DropsExpired = d.table.Queues && intercept.Survey().FiltersOutput() // until a trial gets through
	if err := d.metrics.moveTo(d.Policy.MetricsListen); err != nil {
		return err
	}
	return errors.Join(d.refresh(), d.table.Beat())
}

func (d *daemon) close() {
	d.metrics.close()
	for _, c := range slices.Backward(d.opened) {
		_ = c.Close() // the process is ending
	}
}

func (d *daemon) loop(ctx context.Context, signals <-chan os.Signal) error {
	const signalDelay = 100 // milliseconds
	waiting := []unix.PollFd{{Fd: int32(d.changes), Events: unix.POLLIN}, {Fd: int32(d.packets.FD), Events: unix.POLLIN}}
	lastBeat := time.Now()
	for ctx.Err() == nil {
		if _, err := unix.Poll(waiting, signalDelay); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return fmt.Errorf("waiting for packets: %w", err)
		}
		select {
		case s := <-signals:
			if s == unix.SIGHUP {
				d.reload()
			} else {
				d.followChanges() // so that the line also tells that the rules are up to date
				d.watchForNAT()
				d.catchUp()
				d.logCounters()
			}
		default:
		}
		if _, err := d.answer(); err != nil {
			d.pause(err)
			lastBeat = time.Now()
		}
		d.catchUp()
		if time.Since(lastBeat) >= intercept.BeatInterval {
			lastBeat = time.Now()
			d.beat()
		}
	}
	d.notify(systemd.SdNotifyStopping)
	// Answer what was taken already, so that stopping loses no probe.
	err := d.table.Pause()
	for more := true; more && err == nil; {
		more, err = d.answer()
	}
	return err
}

func (d *daemon) beat() {
	d.notify(systemd.SdNotifyWatchdog)
	d.watchForNAT()
	d.catchUp()
	if d.firewall.DropsExpired && !d.table.Queues && time.Now().After(d.nextTrial) {
		d.firewall.DropsExpired, d.stale = false, true // with no error to copy, a real reply is the trial
	} else if !d.stale {
		err := d.table.Beat()
		d.warn("cannot renew the heartbeat", err)
		d.counters.paused.Store(err != nil)
	}
}

// notify does nothing unless systemd is listening.
func (d *daemon) notify(state string) {
	_, err := systemd.SdNotify(false, state)
	d.warn("cannot reach systemd", err)
}

func (d *daemon) logCounters() {
	d.logger.LogAttrs(context.Background(), slog.LevelInfo, "counters", d.counters.attributes()...)
}

func (d *daemon) pause(cause error) {
	d.counters.paused.Store(true)
	d.warn("leaving packets to the kernel for now", errors.Join(cause, d.table.Pause()))
}
