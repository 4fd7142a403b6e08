package caller

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Token covers writes: those of shard 0 by their positions, and those of any shard by a hybrid
// time. The time is 0 until the cluster has been split.
type Token struct {
	Vector wire.Vector
	Time   uint64
}

// view is what other goroutines may ask for while a Poll is under way.
type view struct {
	// news counts the answers and tokens that may have added to the Caller's past.
	time, news atomic.Uint64

	sync.Mutex
	// These are shard 0's.
	vector  wire.Vector
	members wire.Members
	leader  uint16
}

// Token covers everything that the Caller has written, read or observed.
func (c *Caller) Token() Token {
	c.view.Lock()
	defer c.view.Unlock()
	return Token{c.view.vector, c.view.time.Load()}
}

// Observe makes later weak and causal reads cover token.
func (c *Caller) Observe(token *Token) {
	c.view.raiseTime(token.Time)
	c.view.news.Add(1)
	c.view.Lock()
	defer c.view.Unlock()
	c.view.vector.Merge(&token.Vector)
}

func (v *view) raiseTime(to uint64) {
	for was := v.time.Load(); to > was && !v.time.CompareAndSwap(was, to); {
		was = v.time.Load()
	}
}

// Members returns shard 0's membership and the host that serves it, or 0, as last heard.
func (c *Caller) Members() (members wire.Members, leader uint16) {
	c.view.Lock()
	defer c.view.Unlock()
	return c.view.members, c.view.leader
}

// causality is what a weak or causal read of one shard must cover.
//
// The Caller's time alone would do, but an idle shard's time stands still, and all its reads would
// then go to the leader. So once the shard's positions cover the Caller's past, reads name only those,
// until there is news from elsewhere. News need not raise the time, since shards' clocks differ.
type causality struct {
	// vector and time are the latest that the shard has shown.
	vector wire.Vector
	time   uint64
	// own counts the news that came from this shard, which its positions cover by themselves.
	own uint64
	// covered is how much news from elsewhere there had been when they last covered all.
	covered uint64
}

func (sh *shard) observe(vector *wire.Vector) {
	if sh.vector.Covers(vector, wire.AllLogs(sh.logs)) {
		return
	}
	sh.vector.Merge(vector)
	sh.noteNews()
	if sh.shardID == 0 {
		sh.view.Lock()
		defer sh.view.Unlock()
		sh.view.vector.Merge(vector)
	}
}

func (sh *shard) observeTime(time uint64) {
	if time > sh.time {
		sh.time = time
		sh.view.raiseTime(time)
		sh.noteNews()
	}
}

func (sh *shard) noteNews() {
	sh.own++
	sh.view.news.Add(1)
}

// needs returns what a weak or causal read must cover, and how much news from elsewhere that includes.
func (sh *shard) needs() (token Token, news uint64) {
	news = sh.view.news.Load() - sh.own // before the time, which is raised first
	if token = sh.Token(); sh.shardID != 0 {
		token.Vector = sh.vector
	}
	if news == sh.covered {
		token.Time = 0
	}
	return token, news
}
