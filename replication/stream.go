package replication

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

const (
	// farBehind is the backlog of WAL from which decoding through SQL pays for its set-up.
	farBehind = 16 << 20
	// statusInterval is the longest that the server goes without hearing from us.
	statusInterval = time.Second
)

// stream is one run of the stream, over whichever transport suits the backlog.
type stream struct {
	*Source
	decoder
	fill *filler
	log  *slog.Logger
	// walsenderUntil is the position up to which decoding through SQL has proved unfit.
	walsenderUntil uint64
}

// Stream fills the queue with every change after the queue's position, until ctx ends or it fails.
func (s *Source) Stream(ctx context.Context, queue *BatchQueue, binary bool, log *slog.Logger) error {
	fill := &filler{BatchQueue: queue, done: ctx.Done()}
	st := &stream{Source: s, fill: fill, log: log, decoder: decoder{
		prefix: s.Name, binary: binary, out: fill, position: queue.confirmed.Load(), relations: map[uint32]*change.Relation{},
	}}
	for {
		if err := st.read(ctx); err != nil {
			return s.explain(err)
		}
	}
}

// read uses the transport that suits the backlog, and returns nil when it is time to choose again.
func (st *stream) read(ctx context.Context) error {
	if err := st.evict(ctx); err != nil {
		return err
	}
	if _, err := st.checkSlot(ctx); err != nil {
		return err
	}
	if st.behind() {
		return st.catchUp(ctx)
	}
	return st.follow(ctx)
}

// explain adds the way out of a change that the source can never send. It stays in the WAL, whatever becomes of its row.
func (s *Source) explain(err error) error {
	if code := pg.Code(err); code != pg.InvalidBytes && code != pg.Untranslatable {
		return err
	}
	return fmt.Errorf("a change holds text that has no UTF-8 form, so the source cannot send it: %w. Correct or delete the value, "+
		"then run SELECT pg_drop_replication_slot('%s') on the source; pgstow makes a new slot and reconciles", err, s.Name)
}

// checkSlot guards against a server that, asked for a position its slot has passed, silently skips ahead.
func (st *stream) checkSlot(ctx context.Context) (Slot, error) {
	slot, err := st.Slot(ctx)
	switch {
	case err != nil:
		return slot, err
	case !slot.Continues(st.fill.confirmed.Load()):
		return slot, ErrSlotMoved
	case slot.WouldBeStandby():
		return slot, ErrWouldBeStandby
	}
	st.fill.SetHead(slot.Head)
	return slot, nil
}

func (st *stream) behind() bool {
	return !st.inTransaction && st.position >= st.walsenderUntil && st.fill.FarBehind(st.position)
}

func (st *stream) options() []string {
	return []string{"proto_version", "1", "publication_names", st.Name, "messages", "true", "binary", strconv.FormatBool(st.binary)}
}

// follow reads from a walsender. It returns nil when it has fallen far behind.
func (st *stream) follow(ctx context.Context) error {
	conn, err := st.connectWalsender(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	var arguments []string
	for options := st.options(); len(options) > 0; options = options[2:] {
		arguments = append(arguments, fmt.Sprintf(`"%s" '%s'`, options[0], options[1]))
	}
	err = pglogrepl.StartReplication(ctx, conn, st.Name, pglogrepl.LSN(st.position), pglogrepl.StartReplicationOptions{PluginArgs: arguments})
	if err != nil {
		return fmt.Errorf("start the stream: %w", err)
	}
	if _, err := st.checkSlot(ctx); err != nil {
		return err
	}
	w := &walsender{stream: st, conn: conn}
	st.fill.stalled = w.report
	// A context costs too much for each message, so deadlines on the socket keep time instead.
	defer context.AfterFunc(ctx, func() { _ = conn.Conn().SetReadDeadline(time.Now()) })()
	for err = w.report(); err == nil && ctx.Err() == nil && !st.behind(); {
		err = w.receive() //nolint:contextcheck // See above.
	}
	if err == nil || ctx.Err() != nil {
		err = errors.Join(ctx.Err(), w.report())
	}
	return err
}

type walsender struct {
	*stream
	conn     *pgconn.PgConn
	reported uint64
}

// report tells the slot what the archive has committed.
func (w *walsender) report() error {
	w.reported = w.fill.confirmed.Load()
	now := time.Now()
	if err := errors.Join(w.conn.Conn().SetReadDeadline(now.Add(statusInterval)), w.conn.Conn().SetWriteDeadline(now.Add(30*time.Second))); err != nil {
		return fmt.Errorf("set the stream's deadlines: %w", err)
	}
	err := pglogrepl.SendStandbyStatusUpdate(context.Background(), w.conn, pglogrepl.StandbyStatusUpdate{WALWritePosition: pglogrepl.LSN(w.reported)})
	if err != nil {
		return fmt.Errorf("answer the source: %w", err)
	}
	crashpoint.Hit("apply.after_ack")
	return nil
}

func (w *walsender) receive() error {
	message, err := w.conn.ReceiveMessage(context.Background())
	switch m := message.(type) {
	case *pgproto3.CopyData:
		err = w.handle(m.Data)
	case *pgproto3.ErrorResponse:
		err = pgconn.ErrorResponseToPgError(m)
	case *pgproto3.CopyDone, *pgproto3.CommandComplete:
		err = errors.New("the source is shutting down")
	}
	if pgconn.Timeout(err) || err == nil && w.reported != w.fill.confirmed.Load() {
		return w.report()
	}
	if err != nil {
		return fmt.Errorf("read the stream: %w", err)
	}
	return nil
}

func (w *walsender) handle(data []byte) error {
	const header = 25 // The kind, two positions and a time.
	if len(data) > header && data[0] == pglogrepl.XLogDataByteID {
		return w.decode(data[header:])
	}
	if len(data) == 0 || data[0] != pglogrepl.PrimaryKeepaliveMessageByteID {
		return change.ErrMalformed
	}
	keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
	if err != nil {
		return err
	}
	if err := w.advance(uint64(keepalive.ServerWALEnd), keepalive.ServerTime, keepalive.ReplyRequested); err != nil || !keepalive.ReplyRequested {
		return err
	}
	return w.report()
}
