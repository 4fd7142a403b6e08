package walfs

// The file system itself is tested under RocksDB, in test/plugin.

import (
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

const (
	sampleGuard   = "MANIFEST-000005\n" + guardNotice + `eyewall {"version":1,"cluster":"c","name":"n","database":"d","stamp":"s","previous":"p"}` + "\n"
	sampleCatalog = `{"version":1,"database":"d","stamp":"s","dir":".","files":{"000004.log":{"id":"f","open":true,"size":3,"modified":9}}}`
)

func TestNewerAndDamagedFormatsAreRefused(t *testing.T) {
	for _, c := range []struct {
		old, changed string
		want         error
	}{
		{"", "", nil},
		{`"version":1`, `"version":2`, errAllFiles},
		{`"version":1`, `"version":3,"database":[]`, host.ErrNewerFormat},
		{`"version":1,`, "", host.ErrDamaged},
		{`"stamp":"s"`, `"stamp":""`, host.ErrDamaged},
		{"}", "", host.ErrDamaged},
	} {
		_, guardErr := parseCurrent(strings.Replace(sampleGuard, c.old, c.changed, 1))
		_, catalogErr := parseCatalog([]byte(strings.Replace(sampleCatalog, c.old, c.changed, 1)))
		if !errors.Is(guardErr, c.want) || !errors.Is(catalogErr, c.want) {
			t.Errorf("with %s as %s: got %v and %v, want %v", c.old, c.changed, guardErr, catalogErr, c.want)
		}
	}
}

func FuzzParseCurrent(f *testing.F) {
	f.Add(sampleGuard)
	f.Add("MANIFEST-000005\n")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parseCurrent(text)
		if err != nil {
			return
		}
		encoded, err := c.encode()
		if again, parseErr := parseCurrent(string(encoded)); err != nil || parseErr != nil || !reflect.DeepEqual(again, c) {
			t.Fatalf("%+v came back as %+v (%v, %v)", c, again, err, parseErr)
		}
	})
}

func FuzzParseCatalog(f *testing.F) {
	f.Add([]byte(sampleCatalog))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := parseCatalog(data)
		if err != nil {
			return
		}
		encoded, err := json.Marshal(c)
		if again, parseErr := parseCatalog(encoded); err != nil || parseErr != nil || !reflect.DeepEqual(again, c) {
			t.Fatalf("%+v came back as %+v (%v, %v)", c, again, err, parseErr)
		}
	})
}
