package cli

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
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
	for _, s := range (settings.Values{}).InEffect(v.Map.Voters, v.Map.Grown).List() {
		if values[s.Name] == "auto" {
			values[s.Name] = s.Value
		}
	}
}

// checkReplicas refuses more replicas than there are hosts.
func (o *operator) checkReplicas(ctx context.Context, wanted settings.Values) error {
	replicas := wanted.Replicas(0)
	if replicas == 0 {
		return nil
	}
	v, err := o.ring(ctx)
	if err == nil && steward.Staying(v.Map) < replicas {
		return usagef("%d replicas need as many hosts, and the cluster has %d: use \"eyewall host add\" first", replicas, steward.Staying(v.Map))
	}
	return err
}
