package intercept

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/router/policy"
)

const (
	// BeatInterval is how often [Table.Beat] must be called.
	BeatInterval = 700 * time.Millisecond
	beatLifetime = 2500 * time.Millisecond

	tableName  = "whichhop"
	tableOwner = 2 // NFT_TABLE_F_OWNER
	bufferSize = 4 << 20
)

// Table is the daemon's nftables table.
type Table struct {
	Features

	conn      *nftables.Conn
	socket    *netlink.Conn
	table     *nftables.Table
	heartbeat *nftables.Set
	installed *ruleset
	// members is what the netdev table was last written for.
	members *memberFacts
}

// OpenTable creates the table, empty.
func OpenTable() (*Table, error) { return openTable(tableName) }

// FindFeatures tries the kernel in a table that no packet reaches, beside any daemon.
func FindFeatures() (Features, error) {
	t, err := openTable(fmt.Sprintf("%s_check_%d", tableName, unix.Getpid()))
	if err != nil {
		return Features{}, err
	}
	return t.Features, t.Close()
}

func openTable(name string) (*Table, error) {
	t := &Table{table: &nftables.Table{Name: name, Family: nftables.TableFamilyINet}}
	var err error
	t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		t.socket = c
		return errors.Join(c.SetReadBuffer(4*bufferSize), c.SetWriteBuffer(bufferSize))
	}))
	if err != nil {
		return nil, fmt.Errorf("this kernel seems to lack nftables: %w", err)
	}
	if err = t.createOwned(t.table); err == nil {
		t.heartbeat = &nftables.Set{Table: t.table, Name: "heartbeat", KeyType: nftables.TypeNFProto, HasTimeout: true, Timeout: beatLifetime}
		for _, kind := range limitedKinds {
			t.conn.AddObj(t.limitedCounter(kind))
		}
		err = errors.Join(t.conn.AddSet(t.heartbeat, nil), t.conn.Flush())
	}
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EEXIST) {
		err = errors.New("another whichhop serve is running on this router: the nftables table inet " + tableName + " exists")
	} else if err != nil {
		err = fmt.Errorf("creating the nftables table, which needs Linux 5.13 or later: %w", err)
	}
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	t.findFeatures()
	return t, nil
}

// createOwned sends its own batch, because the library cannot set table flags.
func (t *Table) createOwned(owned *nftables.Table) error {
	message := func(kind netlink.HeaderType, flags netlink.HeaderFlags, data []byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data}
	}
	subsystem := []byte{0, 0, 0, unix.NFNL_SUBSYS_NFTABLES}
	table := nlattr.Append([]byte{byte(owned.Family), 0, 0, 0}, unix.NFTA_TABLE_NAME, []byte(owned.Name+"\x00")...)
	table = nlattr.Append(table, unix.NFTA_TABLE_FLAGS, 0, 0, 0, tableOwner)
	_, err := t.socket.SendMessages([]netlink.Message{
		message(unix.NFNL_MSG_BATCH_BEGIN, 0, subsystem),
		message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWTABLE, netlink.Acknowledge|netlink.Create|netlink.Excl, table),
		message(unix.NFNL_MSG_BATCH_END, 0, subsystem),
	})
	if err == nil {
		_, err = t.socket.Receive()
	}
	return err
}

// flush commits the batch. After some errors the library leaves the remaining
// answers unread, where the next batch would take them for its own.
func (t *Table) flush() error {
	err := t.conn.Flush()
	if raw, rawErr := t.socket.SyscallConn(); err != nil && rawErr == nil {
		_ = raw.Control(func(fd uintptr) { nlattr.Drain(int(fd)) }) // fails only on a closed socket
	}
	return err
}

// Install replaces the rules in one step, if the policy or the state calls for
// others. After an error the old ones are still in force.
func (t *Table) Install(p *policy.Policy, s *netstate.State, firewall Firewall) error {
	next := &ruleset{Table: t, table: t.table, policy: p, facts: factsOf(p, s)}
	next.firewall = firewall
	if old := t.installed; old != nil {
		if old.policy == p && reflect.DeepEqual(old.facts, next.facts) {
			return nil
		}
		next.generation = old.generation + 1
		old.remove()
	}
	next.add()
	if err := errors.Join(next.err, t.flush()); err != nil {
		return fmt.Errorf("installing nftables rules: %w", err)
	}
	t.installed = next
	return nil
}

// Beat keeps the rules matching for a little longer.
func (t *Table) Beat() error {
	t.conn.FlushSet(t.heartbeat)
	both := []nftables.SetElement{{Key: []byte{unix.NFPROTO_IPV4}}, {Key: []byte{unix.NFPROTO_IPV6}}}
	return errors.Join(t.conn.SetAddElements(t.heartbeat, both), t.flush())
}

// Pause leaves every packet to the kernel until the next [Table.Beat].
func (t *Table) Pause() error {
	t.conn.FlushSet(t.heartbeat)
	return t.flush()
}

// Close removes the table.
func (t *Table) Close() error { return t.conn.CloseLasting() }
