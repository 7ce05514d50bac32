package doctor

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// unitUser is the user that the systemd unit names.
const unitUser = "whichhop"

// account is who the daemon runs as.
type account struct {
	user   uint32
	groups []int // the primary one first
	about  string
	// standIn is set for a user with no privileges, in place of the unit's.
	standIn bool
}

// accountOf takes a name or a number. With neither it is the unit's user, if
// the caller is able to act as another.
func accountOf(name string) (account, error) {
	const nobody = 65534
	if name == "" {
		unit, err := accountOf(unitUser)
		if err != nil {
			unit = account{nobody, []int{nobody}, "an unprivileged user, as under the systemd unit; if the daemon runs as root, give --user root", true}
		}
		if unit.do(func() {}) == nil {
			return unit, nil
		}
		name = fmt.Sprint(os.Geteuid())
	}
	lookUp := user.Lookup
	number, notNumber := strconv.ParseUint(name, 10, 32)
	if notNumber == nil {
		lookUp = user.LookupId
	}
	found, err := lookUp(name)
	if err != nil && notNumber == nil {
		return account{user: uint32(number), groups: []int{nobody}, about: "user " + name}, nil
	} else if err != nil {
		return account{}, err
	}
	number, err = strconv.ParseUint(found.Uid, 10, 32)
	a := account{user: uint32(number), about: "user " + found.Username}
	others, _ := found.GroupIds() // without them it can only read less
	for _, text := range append([]string{found.Gid}, others...) {
		group, notNumber := strconv.Atoi(text)
		a.groups, err = append(a.groups, group), errors.Join(err, notNumber)
	}
	return a, err
}

// do runs f with the account's access to files, and the caller's network capabilities.
func (a account) do(f func()) error {
	if a.user == uint32(os.Geteuid()) {
		f()
		return nil
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with its changed identity
		err := errors.Join(unix.Setgroups(a.groups), unix.Setfsgid(a.groups[0]), unix.Setfsuid(int(a.user)))
		if now, _ := unix.SetfsuidRetUid(-1); err != nil || uint32(now) != a.user { // that call reports no failure
			done <- fmt.Errorf("cannot act as %s", a.about)
			return
		}
		f()
		done <- nil
	}()
	return <-done
}
