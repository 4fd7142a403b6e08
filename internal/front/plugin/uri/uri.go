// Package uri reads the plugin's URI, and connects to the cluster that it names.
package uri

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

const defaultTimeout = 10 * time.Second

// URI is a parsed eyewall://PATH/cluster.toml?name=NAME.
type URI struct {
	ClusterFile, Name string
	Timeout           time.Duration
	// AllFiles says that the cluster keeps every file, and not only the WAL.
	AllFiles bool
	// Leave moves the files back to the local disk.
	Leave bool
	// Adopt overrides the refusal that named this stamp.
	Adopt string
	// Cluster is what ClusterFile holds.
	Cluster config.Cluster
}

// Load parses a URI and reads its cluster's file.
func Load(text string) (URI, error) {
	u, err := parse(text)
	if err == nil {
		u.Cluster, err = config.LoadCluster(u.ClusterFile)
	}
	return u, err
}

// ClusterID returns the cluster's id as its file spells it.
func (u *URI) ClusterID() string { return config.FormatID(u.Cluster.ID) }

// Connect returns a new client. It does not contact the cluster.
func (u *URI) Connect() (*client.Client, error) {
	ctx := inhouse.With(context.Background(), inhouse.Options{Cluster: &u.Cluster, OwnThread: true})
	return client.Open(ctx, client.Config{Timeout: u.Timeout})
}

func parse(uri string) (URI, error) {
	u := URI{Timeout: defaultTimeout}
	rest, ok := strings.CutPrefix(uri, "eyewall://")
	path, query, _ := strings.Cut(rest, "?")
	if !ok || path == "" {
		return u, errors.New("the URI must be eyewall://PATH/cluster.toml?name=NAME")
	}
	var err error
	if u.ClusterFile, err = url.PathUnescape(path); err != nil {
		return u, fmt.Errorf("the URI's path: %w", err)
	}
	values, err := url.ParseQuery(query)
	if err != nil {
		return u, fmt.Errorf("the URI's parameters: %w", err)
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if len(values[key]) > 1 {
			return u, fmt.Errorf("the URI gives %q more than once", key)
		}
		if err := u.set(key, values.Get(key)); err != nil {
			return u, err
		}
	}
	if !streamfile.ValidName(u.Name) {
		return u, fmt.Errorf("the URI needs ?name=NAME, of 1 to 128 letters, digits, dots, dashes and underscores; it has %q", u.Name)
	}
	return u, nil
}

func (u *URI) set(key, value string) (err error) {
	switch key {
	case "name":
		u.Name = value
	case "files":
		if u.AllFiles = value == "all"; !u.AllFiles && value != "wal" {
			return fmt.Errorf("the URI's files must be all or wal, not %q", value)
		}
	case "adopt":
		u.Adopt = value
	case "timeout":
		if u.Timeout, err = time.ParseDuration(value); err != nil || u.Timeout <= 0 {
			return fmt.Errorf("the URI's timeout must be a positive duration such as 30s, not %q", value)
		}
	case "leave":
		if u.Leave, err = strconv.ParseBool(value); err != nil {
			return fmt.Errorf("the URI's leave must be true or false, not %q", value)
		}
	default:
		return fmt.Errorf("the URI has the unknown parameter %q; there are name, files, timeout, leave and adopt", key)
	}
	return nil
}
