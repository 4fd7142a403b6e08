package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

// mapRounds bounds how often a census follows a map that changes under it.
const mapRounds = 3

// census surveys shard 0's members, and then every host in the newest map that any of them has. The
// census is nil if none has a map, and the survey is then all there is to know.
func (o *operator) census(ctx context.Context) (survey, *census.Census, error) {
	s := o.survey(ctx)
	asked := map[uint16]census.Host{}
	var next []wire.Member
	for _, r := range s {
		switch host := shardmap.HostOf(r.member); {
		case r.err != nil:
			asked[host.ID] = census.Host{Host: host, Err: r.err}
		case r.MapVersion != 0:
			next = append(next, host.Member)
		}
	}
	// The members may all be new to this operator, and down, while a host that has left shard 0 answers.
	if len(next) == 0 && o.mapHolder == nil {
		return s, nil, nil
	} else if len(next) == 0 {
		next = append(next, *o.mapHolder)
	}

	m := new(shardmap.Map)
	for round := 0; len(next) > 0; round++ {
		o.askHosts(ctx, next, asked)
		if round < mapRounds {
			if newer, err := o.newestMap(ctx, asked, m.Version); newer != nil {
				m = newer
			} else if m.Version == 0 {
				return s, nil, withExit(exitUnavailable, errors.Join(errors.New("the cluster has shards, and no host gave their map"), err))
			}
		}
		next = nil
		for _, h := range m.Hosts {
			if _, ok := asked[h.ID]; !ok {
				next = append(next, h.Member)
			}
		}
	}
	hosts := make([]census.Host, len(m.Hosts))
	for i, h := range m.Hosts {
		hosts[i] = asked[h.ID]
		h.Member = at(h.Member, hosts[i].Member)
		hosts[i].Host = h
	}
	return s, census.New(m, hosts), nil
}

func (o *operator) askHosts(ctx context.Context, hosts []wire.Member, asked map[uint16]census.Host) {
	ctx, cancel := context.WithTimeout(ctx, min(o.timeout, 2*stragglerWait))
	defer cancel()
	reports, errs := onEach(hosts, func(m wire.Member) (*status.Host, error) {
		if !address.Of(m).Valid() {
			return nil, fmt.Errorf("replica %d: %w, since its address is not known yet", m.ID, control.ErrUnreachable)
		}
		report, err := control.Get[status.Host](ctx, o.control, m, replica.HoldingsRoute)
		if err != nil && ctx.Err() != nil {
			err = fmt.Errorf("replica %d at %s: %w in time", m.ID, m.ControlAddress(), control.ErrUnreachable)
		}
		if err != nil {
			return nil, err
		}
		return &report, nil
	})
	for i, m := range hosts {
		asked[m.ID] = census.Host{Host: shardmap.Host{Member: m}, Report: reports[i], Err: errs[i]}
	}
}

// newestMap returns nil if no host gives a map above a version.
func (o *operator) newestMap(ctx context.Context, asked map[uint16]census.Host, above uint64) (_ *shardmap.Map, failures error) {
	var holders []census.Host
	for _, h := range asked {
		if failures = errors.Join(failures, h.Err); h.Report != nil && h.Report.MapVersion > above {
			holders = append(holders, h)
		}
	}
	slices.SortFunc(holders, func(a, b census.Host) int { return int(int64(b.Report.MapVersion - a.Report.MapVersion)) })
	for _, h := range holders {
		ctx, cancel := context.WithTimeout(ctx, min(o.timeout, 2*stragglerWait))
		m, err := control.Get[*shardmap.Map](ctx, o.control, h.Member, replica.KeptMapRoute)
		if cancel(); err == nil && m != nil {
			return m, nil
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}

// awaitCensus is census, repeated until some host answers.
func (o *operator) awaitCensus(ctx context.Context) (s survey, c *census.Census, err error) {
	err = o.retry(ctx, func(ctx context.Context) (err error) {
		if s, c, err = o.census(ctx); err != nil || c != nil {
			return err
		}
		return s.allDown()
	})
	return s, c, err
}

// nameAll lists ids after a noun, as in "shards 1, 4". It leaves out the end of a long list.
func nameAll(noun string, ids []uint16) string {
	const most = 20
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(ids[:min(len(ids), most)]), "[]"), " ", ", ")
	switch {
	case len(ids) == 1:
		return noun + " " + list
	case len(ids) > most:
		list += fmt.Sprintf(" and %d more", len(ids)-most)
	}
	return noun + "s " + list
}

// complaints gathers what is said about shards, so that one cause makes one line.
type complaints struct {
	texts  []string
	shards map[string][]uint16
}

func (c *complaints) add(shard uint16, text string) {
	if c.shards == nil {
		c.shards = map[string][]uint16{}
	}
	if c.shards[text] == nil {
		c.texts = append(c.texts, text)
	}
	c.shards[text] = append(c.shards[text], shard)
}

func (c *complaints) lines() (lines []string) {
	for _, text := range c.texts {
		lines = append(lines, nameAll("shard", c.shards[text])+": "+text)
	}
	return lines
}
