// What the scripts share, and the parts of the API's documents that they read.

type Child = Node | string | null | undefined | false | Child[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>;
type Column<T> = [title: string, cell: (item: T) => Child, style?: string];
interface Choice { value: string; note: string }
/** A part of a form, and its value. */
interface Editor<T> { element: HTMLElement; read: () => T }
type Tone = "good" | "busy" | "warn" | "bad" | "plain";

/** One visit to a page. The signal is aborted when the user leaves. */
interface Visit {
  me: Me;
  tables: TableRight[];
  item: string;
  query: URLSearchParams;
  signal: AbortSignal;
}
type Page = (visit: Visit) => Promise<Child>;

interface List<T> { items: T[]; next_cursor?: string }
interface Finding { severity: string; code: string; message: string; fix: string }
interface Problem { status?: number; title?: string; detail?: string; findings?: Finding[]; errors?: { location: string; message: string }[] }
interface SignInAttempt { url: string; state: string; nonce: string; code_verifier: string }
interface Tokens { access_token: string; refresh_token: string }

interface User { username: string; name: string; email: string; email_verified: boolean; roles: string[] | null; is_active: boolean }
interface Me extends User { is_admin: boolean }
interface TableRight { table: string; manage: boolean; limited: boolean }
interface ApiToken { id: string; name: string; username: string; token?: string; created_at: string; expires_at?: string | null }
interface Rule { table: string; field: string; op: string; value: string; action: string }
interface Role { name: string; description?: string; grants: string[] | null; rules: Rule[] | null; rule_names: string[] | null; is_active: boolean }
interface NamedRule { name: string; description: string }
interface Device { id: string; kind: string; address: string; user_agent: string; created_at: string; current: boolean }

interface Sizes { source_rows: number; source_bytes: number; archived_rows: number; archive_bytes: number; tiered_rows: number; tiered_bytes: number }
interface Sample extends Sizes { at: string }
interface TableStatus extends Sizes {
  table: string; parents?: string[]; state: string; reason?: string; paused: boolean; hold: boolean;
  live_rows: number; reclaimable_bytes?: number; falling_behind?: boolean; limited_by?: string;
  last_execution: Execution | null; next_execution: string | null;
}
interface SourceStatus {
  source: string; running: boolean; wal_held_bytes: number; lag_seconds: number;
  removal_held?: string; error?: string; tables: TableStatus[] | null;
  holds?: { name: string; table: string; problem?: string }[];
  pending_purges?: { table: string; change: string; changed_by: string; at: string; rows?: number }[];
  undone_erasures?: { id: string; table: string; at: string }[];
}
interface Alert { id: string; kind: string; source?: string; table?: string; severity: string; message: string; raised_at: string }
interface ClusterNode { name: string; voter: boolean; reachable: boolean; sources: string[] | null }
interface Cluster { leader: string; nodes: ClusterNode[] }

interface Source { name: string; service: string; url?: string; archive?: string }
interface Service { name: string; description: string; sources: string[] | null; on_threat: string }
interface ForeignKey { name: string; table: string; columns: string[]; parent: string; on_delete?: string }
interface TableKeys { columns: { name: string; type: string }[]; keys: ForeignKey[] }
interface AgeColumn { name: string; type: string; age_unit?: string; indexed: boolean }
interface FoundTable { table: string; description?: string; ignored?: boolean; estimated_rows: number; bytes: number; key: string[] | null; partitions: unknown[] | null; age_columns: AgeColumn[] | null }
interface Histogram { buckets: { from: string; to: string; rows: number }[] | null; undated: number; sampled_percent: number }

interface Override { name: string; where: string; archive_after?: string; purge_after?: string }
interface KeepLast { rows: number; per?: string[] }
interface Reference { table: string; columns: string[]; to?: string; to_columns?: string[]; where?: string }
interface PolicyKeys {
  [key: string]: string | number | boolean | string[] | Override[] | Reference[] | KeepLast | null | undefined;
  age_column?: string; age_expression?: string; archive_after?: string; purge_after?: string; paused?: boolean; hold?: boolean;
  children?: string | string[]; unlink?: string | string[]; overrides?: Override[]; keep_last?: KeepLast; references?: Reference[];
}
interface Policy extends PolicyKeys { id: string; source: string; table: string; version: number; updated_by: string; updated_at: string; deleted?: boolean }
interface FamilyNode { table: string; via?: string; rows: number; outside?: boolean; unlinked?: boolean; blocks?: number; fix?: string; children?: FamilyNode[] }
interface Execution {
  id: number; source: string; table: string; kind: string; status: string; rows: number; blocked: number; repaired: number;
  cutoff: string | null; started_at: string | null; finished_at: string | null; error: string; requested_by?: string;
  dry_run?: boolean; total?: number; differences?: number; children?: Record<string, number>; family?: FamilyNode; notes?: string[];
  overrides?: Record<string, number>; unlinked?: Record<string, number>; limited_by?: string; bytes?: number; note?: string; certificate?: Certificate;
}
interface Hold { name: string; table: string; filter?: string; where?: string; reason: string; placed_by: string; placed_at: string; ends_at?: string }
interface HeldRows { table: string; live: number; archived: number }
interface Certificate {
  id: string; source: string; table: string; requested_by: string; at: string; confirmed: boolean; beyond: string[] | null;
  erased: { table: string; place: string; count: number }[] | null; left: { table: string; rows: number; hold?: string }[] | null;
}
interface Preview extends Execution { purge: Execution | null; findings: Finding[] | null }

interface Archive { table: string; view: string; limited: boolean; columns: { name: string; type: string }[]; links: ArchiveLink[] }
interface ArchiveLink { table: string; role: string; columns: string[]; other_columns: string[] }
type Row = Record<string, unknown>;
interface Export {
  id: string; owner: string; table: string; format: string; filter?: string; status: string; error?: string;
  rows: number; length: number; sha256: string; private: boolean; expires_at: string;
}
interface Share { email: string }
interface AuditEntry { at: string; actor: string; address: string; action: string; target: string; outcome: string; detail: Record<string, string> | null }
