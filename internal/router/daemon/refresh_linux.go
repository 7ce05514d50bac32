package daemon

import (
	"errors"
	"time"

	"github.com/whichhop/whichhop/internal/router/doctor"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// followChanges reads the state again if the kernel has told of a change.
func (d *daemon) followChanges() {
	d.stale = d.changes.Changed() || d.stale
	d.catchUp()
}

func (d *daemon) catchUp() {
	if d.stale {
		if err := d.refresh(); err != nil {
			d.pause(err)
		}
	}
}

// watchForNAT stops looking once there is some, since a host with NAT may have
// thousands of chains.
func (d *daemon) watchForNAT() {
	if !d.firewall.Translates && intercept.Survey().DestinationNAT {
		d.firewall.Translates, d.stale = true, true
	}
}

func (d *daemon) refresh() error {
	state, err := netstate.Read()
	if err == nil {
		d.State = state
		err = d.install(d.Policy)
	}
	d.stale = err != nil
	return err
}

func (d *daemon) install(p *policy.Policy) error {
	if p.Audience(policy.Underlay) != nil {
		d.remotes.Follow()
	}
	if err := d.table.Install(p, d.State, d.firewall); err != nil {
		return err
	}
	d.counters.blocked.Store(d.firewall.DropsExpired)
	d.warn("members of bridges and bonds will not be named", errors.Join(d.table.InstallMembers(p, d.State), d.bundles.Open(p)))
	return nil
}

func (d *daemon) reload() {
	d.followChanges()
	p, err := policy.Load(d.file)
	if err == nil && p.LogGroup != d.Policy.LogGroup {
		err = errors.New("a change of [intercept] log_group needs a restart")
	}
	if err == nil {
		err = d.metrics.moveTo(p.MetricsListen)
	}
	if err == nil {
		err = d.install(p)
	}
	d.counters.reloadFailed.Store(err != nil)
	if err != nil {
		d.logger.Error("reload failed; the old configuration stays in force", "error", errors.Join(err, d.metrics.moveTo(d.Policy.MetricsListen)))
		return
	}
	d.Policy, d.nextTrial = p, time.Time{}
	d.warnOfSettings()
	d.logger.Info("reloaded", "rules", len(p.Rules))
}

func (d *daemon) warnOfSettings() {
	for _, c := range doctor.Conflicts(d.Policy, d.State, d.table.Features) {
		if c.Status != doctor.OK {
			d.logger.Warn(c.Message, "mend", c.Mend)
		}
	}
}
