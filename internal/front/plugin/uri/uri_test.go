package uri

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	got, err := parse("eyewall:///my%20dir/cluster.toml?name=a.b&timeout=2s&leave=true&adopt=x")
	if want := (URI{ClusterFile: "/my dir/cluster.toml", Name: "a.b", Timeout: 2 * time.Second, Leave: true, Adopt: "x"}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	for query, text := range map[string]string{
		"name=": "needs ?name", "name=a&name=b": "more than once", "name=a&timeout=0s": "positive duration",
		"name=a&timeout=5": "positive duration", "name=a&leave=maybe": "true or false", "name=%zz": "parameters",
	} {
		if _, err := parse("eyewall://c?" + query); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%s: got %v, want %q", query, err, text)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("eyewall://a/cluster.toml?name=db&timeout=1s&leave=1")
	f.Fuzz(func(t *testing.T, uri string) {
		if o, err := parse(uri); err == nil && (o.ClusterFile == "" || o.Name == "" || strings.Contains(o.Name, "/") || o.Timeout <= 0) {
			t.Fatalf("accepted %+v", o)
		}
	})
}
