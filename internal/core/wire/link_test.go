package wire

import "testing"

func FuzzProbe(f *testing.F) {
	sample := Probe{Nonce: 1, Token: 2, Size: 1472, Limit: 600, Silences: []Silence{{Peer: 3, Logs: 5, Port: 7400, Seconds: 9}}}
	fuzzCodec(f, sample, (*Probe).Append, ParseProbe)
}

func FuzzPiece(f *testing.F) {
	f.Add(append(Piece{ID: 1, Total: 9, Index: 1, Count: 2}.Append(nil), someBytes...))
	f.Fuzz(func(t *testing.T, body []byte) {
		p, data, err := ParsePiece(body)
		if err != nil {
			return
		}
		if from, to := p.Bounds(); to > p.Total || to-from != len(data) {
			t.Fatalf("%+v with %d bytes was accepted", p, len(data))
		}
	})
}
