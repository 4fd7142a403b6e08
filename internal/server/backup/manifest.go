package backup

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const (
	manifestFile    = "backup.json"
	manifestVersion = 1
	// extendedVersion is that of one with Encrypt, Boundaries or History, which the first release must not ignore.
	extendedVersion = 2
	maxManifest     = 64 << 20
)

// Manifest describes a whole backup.
type Manifest struct {
	Version int    `json:"version"`
	Cluster string `json:"cluster"`
	Logs    int    `json:"logs"`
	// Encrypt says that the cluster encrypted its datagrams, as one that is restored then does.
	Encrypt bool `json:"encrypt,omitempty"`
	// Started is a time before the cut: the backup holds every write acknowledged by then.
	Started time.Time      `json:"started"`
	Files   []control.File `json:"files"`
	// Boundaries is where the shards after the first began. The files hold the data of all.
	Boundaries []shardmap.Boundary `json:"boundaries,omitempty"`
	// History, if set, makes this the base of a history, and so not all that the folder holds.
	History *Continuation `json:"history,omitempty"`
	// Sum is the CRC32C of the manifest as compact JSON, with a Sum of 0.
	Sum uint32 `json:"crc32c"`
}

// Continuation says which history goes on from a base.
type Continuation struct {
	// Era names the history's folder. It rises with each base that is fetched from the cluster.
	Era int `json:"era"`
	// Origin is as in the history's head.
	Origin uint64 `json:"origin"`
	// From is the hybrid time of the base. The later changes begin in Segment.
	From    uint64 `json:"from"`
	Segment uint64 `json:"segment"`
}

// Size returns the bytes in the backup's files.
func (m Manifest) Size() (size int64) {
	for _, f := range m.Files {
		size += f.Size
	}
	return size
}

func (m Manifest) sum() (uint32, error) {
	m.Sum = 0
	text, err := json.Marshal(m)
	return host.Checksum(0, text), err
}

func (m Manifest) write(dir string) (err error) {
	if m.Version = manifestVersion; m.Encrypt || len(m.Boundaries) > 0 || m.History != nil {
		m.Version = extendedVersion
	}
	if m.Sum, err = m.sum(); err != nil {
		return err
	}
	text, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	return durable.WriteFile(filepath.Join(dir, manifestFile), append(text, '\n'))
}

func readManifest(dir string) (Manifest, error) {
	f, err := os.Open(filepath.Join(dir, manifestFile))
	if err != nil {
		return Manifest{}, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxManifest))
	if err != nil {
		return Manifest{}, err
	}
	m, err := parseManifest(text)
	if err != nil {
		return Manifest{}, fmt.Errorf("%s: %w", f.Name(), err)
	}
	return m, nil
}

func parseManifest(text []byte) (m Manifest, err error) {
	err = json.Unmarshal(text, &m)
	if m.Version > extendedVersion {
		return Manifest{}, host.ErrNewerFormat
	}
	sum, sumErr := m.sum()
	if errors.Join(err, sumErr, shardmap.CheckBoundaries(m.Boundaries)) != nil || sum != m.Sum || len(m.Files) == 0 {
		return Manifest{}, host.ErrDamaged
	}
	for _, f := range m.Files {
		if !control.ValidName(f.Name) {
			return Manifest{}, host.ErrDamaged
		}
	}
	return m, nil
}
