package steward

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// ErrRefused marks a command that is impossible or unsafe. After any other error, try again.
var ErrRefused = errors.New("refused")

// Verb says what a Command does.
type Verb string

// The verbs, and the fields that they use.
const (
	AddHost    Verb = "add-host"    // Host
	RemoveHost Verb = "remove-host" // Host's ID
	SetZone    Verb = "set-zone"    // Host's ID and Zone
	SetRole    Verb = "set-role"    // Host's ID and Role
	Split      Verb = "split"       // Key
	Merge      Verb = "merge"       // Key
)

// Command is an operator's change to the map. It may be repeated.
type Command struct {
	Verb Verb          `json:"verb"`
	Host shardmap.Host `json:"host,omitzero"`
	// Key begins the right-hand shard.
	Key []byte `json:"key,omitempty"`
	// Repeated says that an earlier try may have been taken. A merge that is over then counts as this one.
	Repeated bool `json:"repeated,omitempty"`
}

// Outcome names a map that has the command's change. The rounds do the rest.
type Outcome struct {
	Version uint64 `json:"version"`
}

// Submit records a command in the map, and makes the first map if there is none.
func (s *Steward) Submit(c Command) (Outcome, error) {
	for tries := 1; ; tries++ {
		outcome, err := s.submit(c)
		if !errors.Is(err, errOvertaken) || tries == 8 {
			return outcome, err
		}
	}
}

func (s *Steward) submit(c Command) (Outcome, error) {
	latest, err := s.keeper.read(stored{})
	if err != nil {
		return Outcome{}, err
	}
	values, err := s.keeper.settings()
	if err != nil {
		return Outcome{}, err
	}
	m := latest.Map
	if m == nil {
		members := s.cfg.Members()
		if members.Changing() {
			return Outcome{}, refuse("a replica is joining; wait for it, or remove it")
		}
		m = shardmap.First(members)
	}
	switch c.Verb {
	case AddHost:
		if err = addHost(m, c.Host); err == nil && c.Host.Role == wire.Reader {
			err = CheckHosts(m, values)
		}
	case RemoveHost:
		err = removeHost(m, c.Host.ID, values)
	case SetZone:
		err = setZone(m, c.Host)
	case SetRole:
		err = setRole(m, c.Host, values)
	case Split:
		err = splitAt(m, c.Key)
	case Merge:
		err = mergeAt(m, c.Key, c.Repeated)
	default:
		err = refuse("there is no command %.32q", c.Verb)
	}
	if err == nil {
		_, err = s.keeper.write(m)
	}
	return Outcome{Version: m.Version}, err
}

func refuse(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrRefused, fmt.Sprintf(format, args...))
}

func busy(s *shardmap.Shard) error {
	return fmt.Errorf("shard %d is %s, and does one thing at a time", s.ID, s.Job.Kind)
}

// CheckZone refuses what cannot be the name of a zone.
func CheckZone(zone string) error {
	if len(zone) > 64 || strings.ContainsFunc(zone, func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == unicode.ReplacementChar }) {
		return refuse("a zone's name has at most 64 bytes of text, and no spaces")
	}
	return nil
}

// CheckBoundary refuses a key that cannot begin a right-hand shard.
func CheckBoundary(key []byte) error {
	if len(key) == 0 || len(key) > wire.MaxBoundary {
		return refuse("a key that begins a shard has 1 to %d bytes, not %d", wire.MaxBoundary, len(key))
	}
	return nil
}

func addHost(m *shardmap.Map, given shardmap.Host) error {
	h := shardmap.HostOf(given.Member)
	h.Zone = given.Zone
	for _, other := range m.Hosts {
		switch same := other.Address() == h.Address(); {
		case same && other.ID == h.ID && !other.Leaving:
			return setZone(m, h)
		case same || other.ControlAddress() == h.ControlAddress():
			return refuse("host %d has that address", other.ID)
		}
	}
	switch {
	case h.Addr.Port() == 0 || h.Control.Port() == 0:
		return refuse("a host needs an address")
	case h.ID <= m.HighestHost:
		return refuse("ids are never used twice: choose one above %d", m.HighestHost)
	case len(m.Hosts) >= shardmap.MaxHosts:
		return refuse("a cluster has at most %d hosts", shardmap.MaxHosts)
	}
	m.PutHost(h)
	m.Grown = true
	return CheckZone(h.Zone)
}

func removeHost(m *shardmap.Map, id uint16, values settings.Values) error {
	h := m.Host(id)
	switch {
	case id == 0 || id > m.HighestHost:
		return refuse("there is no host %d", id)
	case h == nil || h.Leaving:
		return nil
	}
	if h.Leaving = true; h.Role != wire.Reader && holdings(m)[id] > 0 {
		return CheckHosts(m, values)
	}
	return nil
}

func setZone(m *shardmap.Map, given shardmap.Host) error {
	h := m.Host(given.ID)
	if h == nil {
		return refuse("there is no host %d", given.ID)
	}
	h.Zone = given.Zone
	return CheckZone(h.Zone)
}

func splitAt(m *shardmap.Map, key []byte) error {
	if err := CheckBoundary(key); err != nil {
		return err
	}
	switch s := m.Owner(key); {
	case bytes.Equal(s.From, key) && s.Job.Kind != shardmap.Draining:
		s.Pinned = true
	case s.Job.Kind == shardmap.Splitting && bytes.Equal(s.Job.Key, key):
		s.Job.Pinned = true
	case s.Job.Kind != shardmap.Idle:
		return busy(s)
	case !hasRoom(m):
		return refuse("a cluster has at most %d shards, and 65,535 in its life", shardmap.MaxShards)
	default:
		s.Job = shardmap.Job{Kind: shardmap.Splitting, Key: key, Pinned: true}
	}
	return nil
}

func mergeAt(m *shardmap.Map, key []byte, repeated bool) error {
	if err := CheckBoundary(key); err != nil {
		return err
	}
	begun := func(kind shardmap.JobKind) bool {
		return slices.ContainsFunc(m.Shards, func(s shardmap.Shard) bool { return s.Job.Kind == kind && bytes.Equal(s.Job.Key, key) })
	}
	order, right := m.InKeyOrder(), m.Owner(key)
	switch boundary := bytes.Equal(right.From, key); {
	case begun(shardmap.Draining), repeated && !boundary && begun(shardmap.Lingering):
		return nil
	case !boundary:
		return refuse("no shard begins at %q: it is inside shard %d", key, right.ID)
	}
	left := order[slices.Index(order, right)-1]
	for _, s := range []*shardmap.Shard{left, right} {
		if s.Job.Kind != shardmap.Idle {
			return busy(s)
		}
	}
	beginMerge(left, right)
	return nil
}
