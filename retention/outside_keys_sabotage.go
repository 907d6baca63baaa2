//go:build sabotage_keys

package retention

const seesOutsideKeys = false
