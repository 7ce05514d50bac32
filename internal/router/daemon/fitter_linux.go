package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/doctor"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

const (
	// firewallInterval is how often the firewall's version is looked at.
	firewallInterval = 100 * time.Millisecond
	// longestRest follows a fit that took long or failed.
	longestRest = time.Second
)

// fitter reads the router, picks the mode, installs the rules, and hands the
// result to the loop. It does so again after every change.
type fitter struct {
	*warnings
	file     string
	policy   *policy.Policy
	tables   *intercept.Tables
	remotes  *netstate.Remotes
	counters *counters
	metrics  metricsServer
	requests <-chan struct{}
	deliver  func(context.Context, *fit)

	// setup is the last choice. Its state belongs to the loop by now.
	setup           *setup.Setup
	firewallVersion string
}

func (f *fitter) run(ctx context.Context, signals <-chan os.Signal) error {
	if err := f.refit(ctx, f.policy, true); err != nil {
		return err
	}
	f.logger.Info("ready", append([]any{"rules", len(f.policy.Rules), "exact_paths", f.setup.Mode == setup.Exact}, f.mode()...)...)
	f.notify(systemd.SdNotifyReady)
	ticks := time.NewTicker(firewallInterval)
	defer ticks.Stop()
	var rested <-chan time.Time // nil unless resting
	for wanted := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case s := <-signals:
			if s == unix.SIGHUP {
				f.reload(ctx)
			} else {
				f.follow(ctx) // so that the line also tells that the rules are up to date
				f.logCounters()
			}
		case <-f.requests:
			wanted = true
		case <-ticks.C:
			wanted = wanted || setup.FirewallVersion() != f.firewallVersion
		case <-rested:
			rested = nil
		}
		if wanted && rested == nil { // a router that never stops changing gets a third of a processor at most
			begun := time.Now()
			wanted = !f.follow(ctx)
			if rested = time.After(min(2*time.Since(begun), longestRest)); wanted {
				rested = time.After(longestRest)
			}
		}
	}
}

// follow reports whether the rules fit the router. If not, they are made to stop matching.
func (f *fitter) follow(ctx context.Context) bool {
	err := f.refit(ctx, f.policy, false)
	if err != nil {
		f.warn("leaving packets to the kernel for now", err)
		f.deliver(ctx, &fit{adopted: make(chan struct{})})
	}
	return err == nil
}

// refit leaves the old rules and policy in force after an error.
func (f *fitter) refit(ctx context.Context, p *policy.Policy, isNew bool) error {
	f.firewallVersion = setup.FirewallVersion()
	watcher, err := setup.Watch()
	if err != nil {
		return err
	}
	host, err := setup.Read(f.tables.Features)
	if err != nil {
		return errors.Join(err, watcher.Close())
	}
	if isNew {
		f.counters.dropped.Store(0)
	}
	host.DroppedReplies = f.counters.dropped.Load()
	if p.Audience(policy.Underlay) != nil {
		f.remotes.Follow()
	}
	s := setup.Choose(p, host)
	rules := intercept.Build(p, s)
	if err := f.tables.Install(rules); err != nil {
		return errors.Join(err, watcher.Close())
	}
	err = f.tables.InstallDevices(rules)
	f.warn("members of bridges and bonds will not be named", err)

	old := f.setup
	if f.policy, f.setup = p, s; isNew {
		f.warnOfSettings()
	}
	f.deliver(ctx, &fit{
		policy: p, setup: s, watcher: watcher, adopted: make(chan struct{}),
		beats: rules.NeedHeartbeat(), rehearses: rules.Rehearses && err == nil,
	})
	if old != nil && !slices.Equal(old.Hazards, s.Hazards) {
		f.logger.Info("the mode has changed", f.mode()...)
	}
	return nil
}

// mode returns attributes for the log.
func (f *fitter) mode() []any {
	attributes := []any{"mode", f.setup.Mode.String(), "why", f.setup.Why()}
	if mend := f.setup.Mend(); mend != "" {
		attributes = append(attributes, "mend", mend)
	}
	return attributes
}

func (f *fitter) reload(ctx context.Context) {
	p, err := policy.Load(f.file)
	if err == nil && p.LogGroup != f.policy.LogGroup {
		err = errors.New("a change of [intercept] log_group needs a restart")
	}
	if err == nil {
		err = f.metrics.moveTo(p.MetricsListen)
	}
	if err == nil {
		err = f.refit(ctx, p, true)
	}
	f.counters.reloadFailed.Store(err != nil)
	if err != nil {
		f.logger.Error("reload failed; the old configuration stays in force", "error", errors.Join(err, f.metrics.moveTo(f.policy.MetricsListen)))
		return
	}
	f.logger.Info("reloaded", "rules", len(p.Rules))
}

func (f *fitter) warnOfSettings() {
	for _, c := range doctor.Conflicts(f.policy, f.setup) {
		if c.Status != doctor.OK {
			f.logger.Warn(c.Message, "mend", c.Mend)
		}
	}
}

func (f *fitter) logCounters() {
	f.logger.LogAttrs(context.Background(), slog.LevelInfo, "counters", f.counters.attributes()...)
}
