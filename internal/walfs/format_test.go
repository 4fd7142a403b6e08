package walfs

// The file system itself is tested under RocksDB, in test/plugin.

import (
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/host"
)

const (
	sampleGuard   = "MANIFEST-000005\n" + guardNotice + `eyewall {"version":1,"cluster":"c","name":"n","database":"d","stamp":"s","previous":"p"}` + "\n"
	sampleCatalog = `{"version":1,"database":"d","stamp":"s","dir":".","files":{"000004.log":{"id":"f","open":true,"size":3,"modified":9}}}`
)

func TestParseURI(t *testing.T) {
	got, err := parseURI("eyewall:///my%20dir/cluster.toml?name=a.b&timeout=2s&leave=true&adopt=x")
	if want := (options{"/my dir/cluster.toml", "a.b", 2 * time.Second, true, "x"}); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	for query, text := range map[string]string{
		"name=": "needs ?name", "name=a&name=b": "more than once", "name=a&timeout=0s": "positive duration",
		"name=a&timeout=5": "positive duration", "name=a&leave=maybe": "true or false", "name=%zz": "parameters",
	} {
		if _, err := parseURI("eyewall://c?" + query); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%s: got %v, want %q", query, err, text)
		}
	}
}

func TestNewerAndDamagedFormatsAreRefused(t *testing.T) {
	for _, c := range []struct {
		old, changed string
		want         error
	}{
		{"", "", nil},
		{`"version":1`, `"version":2,"database":[]`, host.ErrNewerFormat},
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

func FuzzParseURI(f *testing.F) {
	f.Add("eyewall://a/cluster.toml?name=db&timeout=1s&leave=1")
	f.Fuzz(func(t *testing.T, uri string) {
		if o, err := parseURI(uri); err == nil && (o.clusterFile == "" || o.name == "" || strings.Contains(o.name, "/") || o.timeout <= 0) {
			t.Fatalf("accepted %+v", o)
		}
	})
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
