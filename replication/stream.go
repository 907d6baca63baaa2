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
	// unconverted is set while text is asked for in the source's own encoding.
	unconverted bool
}

// Stream fills the queue with every change after the queue's position, until ctx ends or it fails.
func (s *Source) Stream(ctx context.Context, queue *BatchQueue, binary bool, log *slog.Logger) error {
	fill := &filler{BatchQueue: queue, done: ctx.Done()}
	st := &stream{Source: s, fill: fill, log: log, decoder: decoder{
		prefix: s.Name, position: queue.confirmed.Load(), relations: map[uint32]*change.Relation{},
	}}
	for {
		// Text is converted in text form, whatever the caller prefers.
		st.unconverted = st.position < s.convertUntil.Load()
		if st.binary, st.out = binary && !st.unconverted, fill; st.unconverted {
			st.out = s.newConverter(ctx, fill)
		}
		err := st.read(ctx)
		if unconvertible(err) && !st.unconverted {
			return st.convertFromHere(err)
		}
		if err != nil {
			return err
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

// behind reports whether to decode through SQL. It never does for a backlog of removals: the archive is
// the slow part then, and reading the WAL a second time would only take CPU from the source.
func (st *stream) behind() bool {
	return !st.inTransaction && !st.unconverted && !st.mostlyRemovals() && st.position >= st.walsenderUntil && st.fill.FarBehind(st.position)
}

func (st *stream) options() []string {
	return []string{"proto_version", "1", "publication_names", st.Name, "messages", "true", "binary", strconv.FormatBool(st.binary)}
}

// follow reads from a walsender. It returns nil when it has fallen far behind, or need no longer convert text.
func (st *stream) follow(ctx context.Context) error {
	w, err := st.startWalsender(ctx, st.fill.confirmed.Load)
	if err != nil {
		return err
	}
	defer pg.Close(w.conn)
	if _, err := st.checkSlot(ctx); err != nil {
		return err
	}
	st.fill.stalled = w.report
	return w.receiveUntil(ctx, func() bool {
		return st.behind() || st.unconverted && !st.inTransaction && st.position >= st.convertUntil.Load()
	})
}

type walsender struct {
	*stream
	conn *pgconn.PgConn
	// confirmed gives the position that the slot may move to; reported is the last that it was told.
	confirmed func() uint64
	reported  uint64
	// wantsPosition asks the server to answer each report with how far it has read.
	wantsPosition bool
}

// startWalsender starts a stream from st.position. Its connection must be closed.
func (st *stream) startWalsender(ctx context.Context, confirmed func() uint64) (*walsender, error) {
	conn, err := st.connectWalsender(ctx, st.unconverted)
	if err != nil {
		return nil, err
	}
	var arguments []string
	for options := st.options(); len(options) > 0; options = options[2:] {
		arguments = append(arguments, fmt.Sprintf(`"%s" '%s'`, options[0], options[1]))
	}
	err = pglogrepl.StartReplication(ctx, conn, st.Name, pglogrepl.LSN(st.position), pglogrepl.StartReplicationOptions{PluginArgs: arguments})
	if err != nil {
		pg.Close(conn)
		return nil, fmt.Errorf("start the stream: %w", err)
	}
	return &walsender{stream: st, conn: conn, confirmed: confirmed}, nil
}

func (w *walsender) receiveUntil(ctx context.Context, done func() bool) error {
	// A context costs too much for each message, so deadlines on the socket keep time instead.
	defer context.AfterFunc(ctx, func() { _ = w.conn.Conn().SetReadDeadline(time.Now()) })()
	if err := w.report(); err != nil {
		return err
	}
	for ctx.Err() == nil && !done() {
		if err := w.receive(); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return errors.Join(ctx.Err(), w.report())
}

// report tells the slot what the archive has committed.
func (w *walsender) report() error {
	w.reported = w.confirmed()
	now := time.Now()
	if err := errors.Join(w.conn.Conn().SetReadDeadline(now.Add(statusInterval)), w.conn.Conn().SetWriteDeadline(now.Add(30*time.Second))); err != nil {
		return fmt.Errorf("set the stream's deadlines: %w", err)
	}
	update := pglogrepl.StandbyStatusUpdate{WALWritePosition: pglogrepl.LSN(w.reported), ReplyRequested: w.wantsPosition}
	if err := pglogrepl.SendStandbyStatusUpdate(context.Background(), w.conn, update); err != nil {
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
	if pgconn.Timeout(err) || err == nil && w.reported != w.confirmed() {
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
