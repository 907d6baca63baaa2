package replication

// Feed is the former name of BatchQueue.
//
// Deprecated: use BatchQueue.
type Feed = BatchQueue

// NewFeed is the former name of NewBatchQueue.
//
// Deprecated: use NewBatchQueue.
func NewFeed(from uint64) *BatchQueue { return NewBatchQueue(from) }
