package client

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// FeedToken is a place in one cluster's feed. It stays good across failovers, restarts, splits and
// merges, for as long as the changes after it are kept, and for a watch of any prefix. The zero FeedToken is none.
type FeedToken struct {
	cluster  uint64
	position feed.Position
	// partial says that it is from within a snapshot, where no watch can resume.
	partial bool
}

// A feed token's text is the URL-safe base64 of
//
//	0x40 + version u8 | cluster u64 | partial u8 | record.Position | CRC32C u32
const feedTokenMark, feedTokenVersion = 0x40, 1

func (t FeedToken) String() string {
	text, _ := t.MarshalText()
	return string(text)
}

// MarshalText returns the token as a short URL-safe string, which is empty for the zero FeedToken.
func (t FeedToken) MarshalText() ([]byte, error) {
	if t == (FeedToken{}) {
		return []byte{}, nil
	}
	var room [64]byte
	p := append(binary.LittleEndian.AppendUint64(append(room[:0], feedTokenMark+feedTokenVersion), t.cluster), 0)
	if t.partial {
		p[len(p)-1] = 1
	}
	p = t.position.Append(p)
	return base64.RawURLEncoding.AppendEncode(nil, binary.LittleEndian.AppendUint32(p, host.Checksum(0, p))), nil
}

// UnmarshalText reads what MarshalText wrote.
func (t *FeedToken) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		*t = FeedToken{}
		return nil
	}
	p, err := unwrapToken(text)
	switch {
	case err != nil:
		return err
	case p[0] < feedTokenMark:
		return fmt.Errorf("%w: that token is for causal reads, and not from a watch", ErrInvalid)
	case p[0] != feedTokenMark+feedTokenVersion:
		return errNewerToken
	}
	d := wire.NewDecoder(p[1:])
	parsed := FeedToken{cluster: d.U64(), partial: d.U8() != 0, position: record.ReadPosition(&d)}
	if d.Err() != nil || d.Len() > 0 || parsed.position.Time == 0 {
		return errMalformedToken
	}
	*t = parsed
	return nil
}
