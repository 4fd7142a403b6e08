package cli

import (
	"context"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// spellOutAuto replaces each "auto" with what it stands for now. If the control ports are out of reach,
// "auto" is still true.
func (t *target) spellOutAuto(ctx context.Context, values map[string]string) {
	op := t.operator()
	defer op.close()
	ctx, cancel := context.WithTimeout(ctx, 2*stragglerWait)
	defer cancel()
	v, err := op.ring(ctx)
	if err != nil {
		return
	}
	for _, s := range (settings.Values{}).InEffect(v.Map.Voters, v.Map.Witnesses, v.Map.Grown).List() {
		if values[s.Name] == "auto" {
			values[s.Name] = s.Value
		}
	}
}

// checkReplicas refuses a number of replicas or of witnesses that the hosts cannot hold.
func (o *operator) checkReplicas(ctx context.Context, setting wire.Setting) error {
	if setting.Name != "replicas" && setting.Name != "witnesses" {
		return nil
	}
	v, err := o.ring(ctx)
	if err != nil {
		return err
	}
	wanted, err := settings.Parse(append(slices.Clone(v.Map.Settings), setting))
	if err != nil {
		return err
	}
	replicas, witnesses := wanted.Replicas(v.Map.Voters), wanted.Witnesses(v.Map.Witnesses)
	if setting.Name == "witnesses" && 2*witnesses >= replicas {
		return usagef("most voters must keep a store, so %d replicas cannot have %d witnesses", replicas, witnesses)
	}
	if err := steward.CheckHosts(v.Map, wanted); err != nil {
		return usagef("%w", err)
	}
	return nil
}
