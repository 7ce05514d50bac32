package token

import (
	"bytes"
	"net/netip"
	"path/filepath"
	"testing"
	"time"
)

func TestValidOnlyAsMade(t *testing.T) {
	key, now := []byte("key"), time.Unix(1_800_000_000, 0)
	a, b, c := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3")
	made := Append(nil, key, a, b, now)
	for seconds, want := range map[time.Duration]bool{-61: false, -60: true, 0: true, 60: true, 61: false} {
		if Valid(made, key, a, b, now.Add(seconds*time.Second)) != want {
			t.Errorf("after %d s: want %t", seconds, want)
		}
	}
	if Valid(made, []byte("other"), a, b, now) || Valid(made, key, c, b, now) || Valid(made, key, a, c, now) || Valid(made[:Size-1], key, a, b, now) {
		t.Error("another key, another address or a short token passed")
	}
}

func TestKeyFileIsNeverOverwritten(t *testing.T) {
	file := filepath.Join(t.TempDir(), "noc.key")
	if err := WriteKey(file); err != nil {
		t.Fatal(err)
	}
	before, err := ReadKey(file)
	if err != nil || WriteKey(file) == nil {
		t.Fatalf("reading gave %v, or a second write passed", err)
	}
	if after, _ := ReadKey(file); !bytes.Equal(before, after) {
		t.Error("the key changed")
	}
}

func FuzzValid(f *testing.F) {
	key, now := []byte("key"), time.Unix(1_800_000_000, 0)
	a, b := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	made := Append(nil, key, a, b, now)
	f.Add(made)
	f.Fuzz(func(t *testing.T, payload []byte) {
		if Valid(payload, key, a, b, now) != bytes.HasPrefix(payload, made) {
			t.Errorf("%x", payload)
		}
	})
}
