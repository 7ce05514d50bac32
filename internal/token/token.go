// Package token makes and checks the proof of a shared secret that a UDP probe
// carries at the start of its payload. The secret itself never travels.
package token

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/whichhop/whichhop/internal/input/textfile"
)

// A token is a version byte, the Unix time in seven bytes, and the first half
// of an HMAC-SHA-256 over those and the two addresses.
const (
	Size     = 8 + macSize
	macSize  = 16
	Version  = 1
	lifetime = 60 // seconds, either way

	keySize = 32
)

// Append appends the token for a probe between two addresses.
func Append(b, key []byte, source, destination netip.Addr, now time.Time) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint64(b, Version<<56|uint64(now.Unix()))
	mac := hmac.New(sha256.New, key)
	from, to := source.As16(), destination.As16()
	mac.Write(b[start:])
	mac.Write(from[:])
	mac.Write(to[:])
	return mac.Sum(b)[:start+Size]
}

// Valid reports whether a UDP payload starts with a token that is good now.
func Valid(payload, key []byte, source, destination netip.Addr, now time.Time) bool {
	if len(payload) < Size || payload[0] != Version {
		return false
	}
	made := int64(binary.BigEndian.Uint64(payload) &^ (0xFF << 56))
	age := now.Unix() - made
	return -lifetime <= age && age <= lifetime &&
		hmac.Equal(payload[:Size], Append(nil, key, source, destination, time.Unix(made, 0)))
}

// ReadKey reads a key file.
func ReadKey(file string) ([]byte, error) {
	text, err := textfile.Read(file, 4096)
	if err != nil {
		return nil, fmt.Errorf("cannot read the key: %w", err)
	}
	key, err := hex.AppendDecode(nil, bytes.Join(bytes.Fields(text), nil))
	if err != nil || len(key) != keySize {
		return nil, fmt.Errorf("%s is not a key: expected %d hexadecimal digits, as whichhop keygen writes", file, 2*keySize)
	}
	return key, nil
}

// WriteKey writes a new key to a new file that only its owner can read.
func WriteKey(file string) error {
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("cannot make the key file: %w", err)
	}
	key := make([]byte, keySize)
	rand.Read(key)
	_, err = fmt.Fprintf(f, "%x\n", key)
	return errors.Join(err, f.Close())
}
