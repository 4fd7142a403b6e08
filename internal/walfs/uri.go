package walfs

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const defaultTimeout = 10 * time.Second

// A name holds no slash, so that one database's streams are never under another's prefix.
var validName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,128}$`)

// options is a parsed eyewall://PATH/cluster.toml?name=NAME.
type options struct {
	clusterFile, name string
	timeout           time.Duration
	// leave moves the WAL back to the local disk.
	leave bool
	// adopt overrides the refusal that named this stamp.
	adopt string
}

func parseURI(uri string) (options, error) {
	o := options{timeout: defaultTimeout}
	rest, ok := strings.CutPrefix(uri, "eyewall://")
	path, query, _ := strings.Cut(rest, "?")
	if !ok || path == "" {
		return o, errors.New("the URI must be eyewall://PATH/cluster.toml?name=NAME")
	}
	var err error
	if o.clusterFile, err = url.PathUnescape(path); err != nil {
		return o, fmt.Errorf("the URI's path: %w", err)
	}
	values, err := url.ParseQuery(query)
	if err != nil {
		return o, fmt.Errorf("the URI's parameters: %w", err)
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if len(values[key]) > 1 {
			return o, fmt.Errorf("the URI gives %q more than once", key)
		}
		if err := o.set(key, values.Get(key)); err != nil {
			return o, err
		}
	}
	if !validName.MatchString(o.name) {
		return o, fmt.Errorf("the URI needs ?name=NAME, of 1 to 128 letters, digits, dots, dashes and underscores; it has %q", o.name)
	}
	return o, nil
}

func (o *options) set(key, value string) (err error) {
	switch key {
	case "name":
		o.name = value
	case "adopt":
		o.adopt = value
	case "timeout":
		if o.timeout, err = time.ParseDuration(value); err != nil || o.timeout <= 0 {
			return fmt.Errorf("the URI's timeout must be a positive duration such as 30s, not %q", value)
		}
	case "leave":
		if o.leave, err = strconv.ParseBool(value); err != nil {
			return fmt.Errorf("the URI's leave must be true or false, not %q", value)
		}
	default:
		return fmt.Errorf("the URI has the unknown parameter %q; there are name, timeout, leave and adopt", key)
	}
	return nil
}
