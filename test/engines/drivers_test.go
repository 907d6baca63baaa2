//go:build engines

package engines

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

// request and reply are the lines that engine.py reads and writes.
type request struct {
	Code    string            `json:"code"`
	Types   map[string]string `json:"types"`
	Filters []filter          `json:"filters"`
	Sums    []string          `json:"sums"`
}

type filter struct {
	Column string `json:"column"`
	Op     string `json:"op"`
	Value  string `json:"value"`
}

type reply struct {
	Error        string
	Rows         json.RawMessage
	Totals, Sums []string
}

// engine is a running engine.py. openTable and openExport are the Python that makes it read each, or empty.
type engine struct {
	name                  string
	openTable, openExport string
	requests              *json.Encoder
	replies               *json.Decoder
}

func startEngine(t *testing.T, name, python string, env ...string) *engine {
	t.Helper()
	script, err := filepath.Abs("engine.py")
	pgtest.Must(t, err)
	cmd := command(t, filepath.Join(home(t, python), "bin/python"), script, name)
	cmd.Env = append(cmd.Env, env...)
	in, err1 := cmd.StdinPipe()
	out, err2 := cmd.StdoutPipe()
	pgtest.Must(t, errors.Join(err1, err2))
	start(t, cmd)
	return &engine{name: name, requests: json.NewEncoder(in), replies: json.NewDecoder(out)}
}

func (e *engine) ask(r request) (got reply, err error) {
	if err := errors.Join(e.requests.Encode(r), e.replies.Decode(&got)); err != nil {
		return got, err
	}
	if got.Error != "" {
		return got, errors.New(got.Error)
	}
	return got, nil
}

func startDuckDB(t *testing.T, local *strings.Replacer) *engine {
	e := startEngine(t, "duckdb", "python")
	const offline = "import duckdb\nduckdb.execute('SET autoinstall_known_extensions = false')\n"
	e.openTable = offline + local.Replace(recipe(t, "PyIceberg")+recipe(t, "DuckDB"))
	e.openExport = offline + "duckdb.read_parquet(export).create_view('orders')"
	return e
}

func startSpark(t *testing.T, local *strings.Replacer) *engine {
	e := startEngine(t, "spark", "spark", "JAVA_HOME="+filepath.Join(home(t, "spark"), "lib/jvm"), "SPARK_LOCAL_IP=127.0.0.1",
		"PYSPARK_PYTHON="+filepath.Join(home(t, "spark"), "bin/python"), "PATH="+filepath.Join(home(t, "spark"), "bin")+":"+os.Getenv("PATH"),
		"PYSPARK_SUBMIT_ARGS=--master local[2] --conf spark.driver.host=127.0.0.1 --conf spark.ui.enabled=false --conf spark.sql.shuffle.partitions=1 "+
			"--conf spark.sql.codegen.wholeStage=false --driver-java-options -XX:TieredStopAtLevel=1 pyspark-shell")
	e.openTable = local.Replace(recipe(t, "PyIceberg") + recipe(t, "Spark"))
	e.openExport = "from pyspark.sql import SparkSession\nspark = SparkSession.builder.getOrCreate()\norders = spark.read.parquet(export)"
	return e
}

// startTrino loads only the Iceberg plugin, and runs Java itself, so that the server ends with the test.
func startTrino(t *testing.T, local *strings.Replacer) *engine {
	server, port := filepath.Join(home(t, "trino"), "opt/trino-server"), freePort(t)
	url := fmt.Sprint("http://127.0.0.1:", port)
	cmd := command(t, filepath.Join(home(t, "trino"), "bin/java"), "-Xmx2G", "-XX:+UseG1GC", "-XX:TieredStopAtLevel=1", "-Djdk.attach.allowAttachSelf=true",
		"-cp", server+"/lib/*", "-Dconfig=etc/config.properties", "io.trino.server.TrinoServer")
	settings := fmt.Sprintf("node.environment=test\nnode.id=test\nnode.bind-ip=127.0.0.1\nnode.internal-address=127.0.0.1\nhttp-server.http.port=%d\ndiscovery.uri=%s\n", port, url)
	pgtest.Must(t, errors.Join(
		os.MkdirAll(filepath.Join(cmd.Dir, "etc/catalog"), 0o700), os.Mkdir(filepath.Join(cmd.Dir, "plugin"), 0o700),
		os.Symlink(filepath.Join(server, "plugin/iceberg"), filepath.Join(cmd.Dir, "plugin/iceberg")),
		os.WriteFile(filepath.Join(cmd.Dir, "etc/config.properties"), []byte(settings), 0o600),
		os.WriteFile(filepath.Join(cmd.Dir, "etc/catalog/history.properties"), []byte(local.Replace(recipe(t, "Trino"))), 0o600),
	))
	start(t, cmd)
	e := startEngine(t, "trino", "python")
	e.openTable = fmt.Sprintf("url = %q", url)
	await(t, "Trino", func(context.Context) error {
		if !strings.Contains(pgtest.ReadFile(t, filepath.Join(cmd.Dir, "log")), "SERVER STARTED") {
			return errors.New("its log does not say that it has")
		}
		_, err := e.ask(request{Code: e.openTable, Types: map[string]string{"id": "long"}, Filters: []filter{}, Sums: []string{"id"}})
		if err != nil && !strings.Contains(err.Error(), "nodes") { // It takes a moment more to find itself as a worker.
			t.Fatal(err)
		}
		return err
	})
	return e
}
