package bench

import (
	"math"
	"strings"
	"testing"
)

func TestKeysAreDistinctOrderedAndPrefixed(t *testing.T) {
	var s slot
	last := ""
	for _, n := range []int{0, 1, 9, 10, 35, 36, 37, 63, 64, 4095, 4096, maxKeys - 1, maxKeys, 2*maxKeys - 1} {
		key := string(s.keyOf(n))
		if key <= last || !strings.HasPrefix(key, Prefix) {
			t.Errorf("key %d is %q, after %q", n, key, last)
		}
		last = key
	}
}

func TestZipfianHasYCSBsSkew(t *testing.T) {
	const keys, draws = 1000, 1_000_000
	z, counts := newZipfian(keys), make([]float64, keys)
	for i := range draws {
		counts[z.rank(float64(i)/draws)]++
	}
	for _, rank := range []int{1, 9, keys - 1} {
		if got, want := counts[0]/counts[rank], math.Pow(float64(rank+1), 0.99); math.Abs(got/want-1) > 0.01 {
			t.Errorf("rank 0 is %.1f times as popular as rank %d, want %.1f", got, rank, want)
		}
	}
}

func TestMixKeepsItsProportion(t *testing.T) {
	var s slot
	reads := 0
	issue := mix(95, func(*slot) error { reads++; return nil }, func(*slot) error { return nil })
	for range 100_000 {
		_ = issue(&s)
	}
	if reads < 94_500 || reads > 95_500 {
		t.Errorf("%d of 100,000 were reads", reads)
	}
}
