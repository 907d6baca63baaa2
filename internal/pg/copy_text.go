package pg

var textEscapes = [256]byte{'\\': '\\', '\n': 'n', '\r': 'r', '\t': 't'}

// AppendCopyText appends a row of values in text form as one line of COPY's text format.
func AppendCopyText(out []byte, row [][]byte) []byte {
	for i, value := range row {
		if i > 0 {
			out = append(out, '\t')
		}
		if value == nil {
			out = append(out, `\N`...)
		}
		start := 0
		for at, b := range value {
			if escape := textEscapes[b]; escape != 0 {
				out, start = append(append(out, value[start:at]...), '\\', escape), at+1
			}
		}
		out = append(out, value[start:]...)
	}
	return append(out, '\n')
}
