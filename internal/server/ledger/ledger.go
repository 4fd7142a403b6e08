// Package ledger keeps what a host must remember about shards: which replicas it has made and still
// holds, and the last map that it was given. Its calls block on the disk, and may come from any thread.
//
// A replica must be in the ledger before it first runs. Otherwise it could be made a second time,
// and would forget its votes. A ledger that is lost gets a new incarnation, which tells the host
// that it no longer knows.
package ledger

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Folder is in the host's own. It has the package's files, and the folders of all shards but 0.
const Folder = "shards"

// Owner says whose files they are.
type Owner struct {
	Cluster uint64
	Host    uint16
}

// Entry is the last replica of a shard that the host made.
type Entry struct {
	Member uint16 `json:"member"`
	// Dropped says that what is left of its files may be deleted.
	Dropped bool `json:"dropped,omitempty"`
	// Members is the membership that it assumes until its log knows a newer one.
	Members wire.Members `json:"membership,omitzero"`
}

// Contents is one version of a ledger. It is never modified.
type Contents struct {
	// Incarnation is 0 until the ledger is first written.
	Incarnation uint64           `json:"incarnation"`
	Shards      map[uint16]Entry `json:"shards"`
}

// Ledger is a host's files about shards. A host that has never been part of a map has none.
type Ledger struct {
	ledger, shardMap file

	mu       sync.Mutex
	contents Contents
}

// Open reads a host's ledger. One that is missing counts as empty. So does one that is damaged, and
// the error is then returned as lost.
func Open(hostDir string, owner Owner) (l *Ledger, lost, err error) {
	l = &Ledger{
		ledger:   file{host.Frame{Magic: "EWLEDGER", Version: 1}, filepath.Join(hostDir, Folder, "ledger"), owner},
		shardMap: file{host.Frame{Magic: "EWSHDMAP", Version: 1}, filepath.Join(hostDir, Folder, "map"), owner},
	}
	text, err := l.ledger.read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return l, nil, nil
	case errors.Is(err, host.ErrDamaged):
		return l, err, nil
	case err != nil:
		return nil, nil, err
	}
	if err := json.Unmarshal(text, &l.contents); err != nil {
		return nil, nil, fmt.Errorf("%s: %w", l.ledger.path, err)
	}
	return l, nil, nil
}

// Contents returns what is durable.
func (l *Ledger) Contents() Contents {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.contents
}

// Note durably records entries. The first call draws the incarnation, so it must list every replica
// that the host already holds.
func (l *Ledger) Note(entries map[uint16]Entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := Contents{Incarnation: l.contents.Incarnation, Shards: map[uint16]Entry{}}
	if next.Incarnation == 0 {
		next.Incarnation = wire.Random() | 1
	}
	maps.Copy(next.Shards, l.contents.Shards)
	maps.Copy(next.Shards, entries)
	text, err := json.Marshal(next)
	if err == nil {
		err = l.ledger.write(text)
	}
	if err == nil {
		l.contents = next
	}
	return err
}

// Map returns the encoded map that was last saved, or nil if there is none.
func (l *Ledger) Map() ([]byte, error) {
	encoded, err := l.shardMap.read()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return encoded, err
}

// SaveMap durably replaces the map. Calls must not overlap.
func (l *Ledger) SaveMap(encoded []byte) error { return l.shardMap.write(encoded) }
