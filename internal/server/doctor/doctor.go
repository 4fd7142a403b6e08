// Package doctor checks whether a Linux host suits a replica, and says what to change. It leaves the host
// as it found it, and no goroutine running.
package doctor

import (
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/server/locator"
)

// Verdict is how much a finding matters.
type Verdict string

// The verdicts.
const (
	OK Verdict = "ok"
	// Note matters only to a set-up other than the one checked.
	Note Verdict = "note"
	// Warn costs speed, or could not be settled.
	Warn Verdict = "warn"
	// Fail keeps the replica from working.
	Fail Verdict = "fail"
)

// Finding is the result of one check.
type Finding struct {
	Check   string  `json:"check"`
	Verdict Verdict `json:"verdict"`
	Found   string  `json:"found"`
	Advice  string  `json:"advice,omitempty"`
}

func found(v Verdict, format string, args ...any) Finding {
	return Finding{Verdict: v, Found: fmt.Sprintf(format, args...)}
}

func (f Finding) advise(format string, args ...any) Finding {
	f.Advice = fmt.Sprintf(format, args...)
	return f
}

// Host is what to examine.
type Host struct {
	// Root holds proc/ and sys/.
	Root  fs.FS
	Cores int
	// Dir is the folder for the data. Replica is its replica.toml, or nil if it has none.
	Dir     string
	Replica *config.Replica
	// Folder is what the replica's folder says of addresses, or nil.
	Folder *locator.Folder
	DPDK   bool
	// Members is the cluster as it is now, and Faults what its replicas say of the network.
	Members []Member
	Faults  []status.Fault
}

// Examine runs every check. It leaves the host as it was.
func (h *Host) Examine() (findings []Finding) {
	add := func(check string, results ...Finding) {
		for _, f := range results {
			f.Check = check
			findings = append(findings, f)
		}
	}
	add("cores", h.cores())
	add("huge pages", h.hugePages())
	add("NIC binding", h.nics())
	add("DAX", h.dax())
	add("direct I/O", h.directIO())
	add("socket buffers", h.socketBuffers())
	ports, sizes := h.network()
	add("ports", ports...)
	add("addresses", h.addresses()...)
	add("MTU", sizes...)
	return findings
}

// read returns a small file's text, or "" if it cannot be read.
func (h *Host) read(path string) string {
	text, _ := fs.ReadFile(h.Root, path)
	return strings.TrimSpace(string(text))
}

func (h *Host) number(path string) (int64, bool) {
	n, err := strconv.ParseInt(h.read(path), 10, 64)
	return n, err == nil
}

// glob ignores errors, which only a malformed pattern causes.
func (h *Host) glob(pattern string) []string {
	paths, _ := fs.Glob(h.Root, pattern)
	return paths
}

// forDPDK returns the verdict on a shortcoming that matters only to DPDK.
func (h *Host) forDPDK() Verdict {
	if h.DPDK {
		return Warn
	}
	return Note
}
