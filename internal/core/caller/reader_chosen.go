package caller

// A read that would go to the leader goes to the replica that its options name, for as long as that one serves it.

// aim sets the target of such a query. Its bytes change, and so its id, if a follower is to serve it.
func (r *reader) aim(q *query) {
	chosen := r.chosen(q)
	here := chosen != nil && chosen != r.cluster.leader
	if q.target = r.cluster.leader; here {
		q.target = chosen
	}
	if here != q.here {
		q.here = here
		r.encode(q)
		r.newAttempt(q)
	}
}

func (r *reader) chosen(q *query) *peer {
	if q.options.Replica == 0 || q.passedOver || q.mask.Several() {
		return nil
	}
	if p := r.cluster.onHost(q.options.Replica); p != nil && p.Stores() && p.avoidUntil <= r.now {
		return p
	}
	return nil
}

// passOver sends a query to the leader from now on, and for a while all that name the same follower.
func (r *reader) passOver(q *query) {
	if q.here {
		q.passedOver, q.target.avoidUntil = true, r.now+avoidFor
	}
}
