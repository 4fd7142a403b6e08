package store

import "testing"

func TestABatchKnowsWhichFamiliesItMayChange(t *testing.T) {
	want := func(b *Batch, keys, streams bool) {
		t.Helper()
		if b.MayChange(Keys) != keys || b.MayChange(Streams) != streams {
			t.Errorf("keys %v and streams %v, want %v and %v", b.MayChange(Keys), b.MayChange(Streams), keys, streams)
		}
	}
	var b Batch
	b.Put(Keys, []byte("k"), nil)
	want(&b, true, false)
	b.DeleteRange(Streams, []byte("a"), []byte("b"))
	both := b.Mark()
	b.Delete(Meta, []byte("m"))
	b.Truncate(both)
	want(&b, true, true)
	want(b.Clone(), true, true)
	b.Reset()
	want(&b, false, false)
}
