package intercept

import (
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/router/setup"
)

const (
	tableOwner = 2 // NFT_TABLE_F_OWNER
	bufferSize = 4 << 20
)

// Tables is the daemon's nftables tables, which belong to one socket.
type Tables struct {
	Features setup.Features

	name      string
	conn      *nftables.Conn
	socket    *netlink.Conn
	installed map[nftables.TableFamily]*table
}

// OpenTables creates the main table, empty.
func OpenTables() (*Tables, error) { return openTables(setup.TableName) }

// FindFeatures tries the kernel in a table that no packet reaches, beside any daemon.
func FindFeatures() (setup.Features, error) {
	t, err := openTables(fmt.Sprintf("%s_check_%d", setup.TableName, unix.Getpid()))
	if err != nil {
		return setup.Features{}, err
	}
	return t.Features, t.Close()
}

func openTables(name string) (*Tables, error) {
	t := &Tables{name: name, installed: map[nftables.TableFamily]*table{}}
	var err error
	t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		t.socket = c
		return errors.Join(c.SetReadBuffer(4*bufferSize), c.SetWriteBuffer(bufferSize))
	}))
	if err != nil {
		return nil, fmt.Errorf("this kernel seems to lack nftables: %w", err)
	}
	if err = t.create(nftables.TableFamilyINet); errors.Is(err, unix.EPERM) || errors.Is(err, unix.EEXIST) {
		err = errors.New("another whichhop serve is running on this router: the nftables table inet " + name + " exists")
	} else if err != nil {
		err = fmt.Errorf("creating the nftables table, which needs Linux 5.13 or later: %w", err)
	}
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	t.findFeatures()
	return t, nil
}

func (t *Tables) id(family nftables.TableFamily) *nftables.Table {
	return &nftables.Table{Name: t.name, Family: family}
}

// create sends its own batch, because the library cannot set table flags.
func (t *Tables) create(family nftables.TableFamily) error {
	message := func(kind netlink.HeaderType, flags netlink.HeaderFlags, data []byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data}
	}
	subsystem := []byte{0, 0, 0, unix.NFNL_SUBSYS_NFTABLES}
	owned := nlattr.Append([]byte{byte(family), 0, 0, 0}, unix.NFTA_TABLE_NAME, []byte(t.name+"\x00")...)
	owned = nlattr.Append(owned, unix.NFTA_TABLE_FLAGS, 0, 0, 0, tableOwner)
	_, err := t.socket.SendMessages([]netlink.Message{
		message(unix.NFNL_MSG_BATCH_BEGIN, 0, subsystem),
		message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWTABLE, netlink.Acknowledge|netlink.Create|netlink.Excl, owned),
		message(unix.NFNL_MSG_BATCH_END, 0, subsystem),
	})
	if err == nil {
		_, err = t.socket.Receive()
	}
	if err == nil {
		t.installed[family] = &table{family: family}
	}
	return err
}

func (t *Tables) findFeatures() {
	f := &t.Features
	f.Rewrites, f.Sockets, f.Notrack = t.accepts(ipv4.setTTL(2)), t.accepts(hasSocket), t.accepts(untrack)
	f.NativeQueue = t.accepts(enqueue(setup.Features{NativeQueue: true}, 1))
	f.Queues = f.NativeQueue || t.accepts(enqueue(*f, 1))
}

// accepts tries a rule in a chain that no packet reaches.
func (t *Tables) accepts(rule term) bool {
	chain := t.conn.AddChain(&nftables.Chain{Table: t.id(nftables.TableFamilyINet), Name: "feature"})
	t.conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: rule.exprs})
	t.conn.DelChain(chain)
	return t.flush() == nil
}

// flush commits the batch. After some errors the library leaves the remaining
// answers unread, where the next batch would take them for its own.
func (t *Tables) flush() error {
	err := t.conn.Flush()
	if raw, rawErr := t.socket.SyscallConn(); err != nil && rawErr == nil {
		_ = raw.Control(func(fd uintptr) { nlattr.Drain(int(fd)) }) // fails only on a closed socket
	}
	return err
}

// Install puts the main table in force in one step. After an error the old one still is.
func (t *Tables) Install(r *Rules) error {
	if err := t.install(r.main); err != nil {
		return fmt.Errorf("installing nftables rules: %w", err)
	}
	return nil
}

// InstallDevices does the same for the hooks on single devices, which the daemon can do without.
func (t *Tables) InstallDevices(r *Rules) error {
	if err := errors.Join(t.install(r.bridge), t.install(r.netdev)); err != nil {
		return fmt.Errorf("hooking bridge ports and bond members, which needs Linux 5.16 or later: %w", err)
	}
	return nil
}

func (t *Tables) install(next *table) error {
	if t.installed[next.family] == nil {
		if len(next.chains) == 0 {
			return nil
		}
		if err := t.create(next.family); err != nil {
			return err
		}
	}
	changes := batch{conn: t.conn, id: t.id(next.family), from: t.installed[next.family], to: next}
	if err := errors.Join(changes.queue(), t.flush()); err != nil {
		return err
	}
	t.installed[next.family] = next
	return nil
}

// Close removes the tables.
func (t *Tables) Close() error { return t.conn.CloseLasting() }

// statusChain holds one rule that no packet reaches, whose comment is a [Status].
const statusChain = "status"

// Status is what a running daemon says of itself.
type Status struct {
	Mode string
	User uint32
}

const statusFormat = "in %s mode as user %d"

func (s Status) comment() string { return fmt.Sprintf(statusFormat, s.Mode, s.User) }

// RunningDaemon reports false if no daemon's table exists. The status of an older release is empty.
func RunningDaemon() (s Status, runs bool) {
	conn := new(nftables.Conn)
	main, err := conn.ListTableOfFamily(setup.TableName, nftables.TableFamilyINet)
	if err != nil {
		return s, false
	}
	rules, _ := conn.GetRules(main, &nftables.Chain{Name: statusChain})
	for _, r := range rules {
		comment, _ := userdata.GetString(r.UserData, userdata.TypeComment)
		_, _ = fmt.Sscanf(comment, statusFormat, &s.Mode, &s.User)
	}
	return s, true
}
