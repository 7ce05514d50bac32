package hopinfo

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/whichhop/whichhop/trace"
)

// Databases are files in MaxMind's format, with the keys of its ASN, City, Country
// or Enterprise databases. The first to know an AS, or a place, gives it. They are
// mapped into memory, and released when they are no longer reachable.
type Databases []*maxminddb.Reader

// OpenDatabases opens the files.
func OpenDatabases(files []string) (all Databases, err error) {
	for _, file := range files {
		if info, err := os.Stat(file); err != nil {
			return nil, err
		} else if !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is not a file", file)
		}
		db, err := maxminddb.Open(file)
		if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
			return nil, err
		}
		if err != nil {
			return nil, fmt.Errorf("%s is not a MaxMind database (unpack it if it is an archive): %w", file, err)
		}
		all = append(all, db)
	}
	return all, nil
}

// find leaves out what a database lacks or holds in another form, such as every
// IPv6 address in a database of IPv4.
func (d Databases) find(a netip.Addr) (as trace.AS, place trace.Place) {
	for _, db := range d {
		var itsAS trace.AS
		var itsPlace trace.Place
		record := db.Lookup(a.WithZone(""))
		if record.DecodePath(&itsAS.Number, "autonomous_system_number") == nil && itsAS.Number != 0 {
			_ = record.DecodePath(&itsAS.Name, "autonomous_system_organization")
		} else if record.DecodePath(&itsAS.Number, "traits", "autonomous_system_number") == nil && itsAS.Number != 0 {
			_ = record.DecodePath(&itsAS.Name, "traits", "autonomous_system_organization")
		}
		_ = record.DecodePath(&itsPlace.City, "city", "names", "en")
		_ = record.DecodePath(&itsPlace.Country, "country", "iso_code")
		as, place = cmp.Or(as, itsAS), cmp.Or(place, itsPlace)
	}
	return as, place
}
