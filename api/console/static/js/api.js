// The session lives in sessionStorage: it survives a reload, and ends with the tab.

export class ApiError extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.detail || problem.title);
    this.problem = problem;
  }
}

/** Builds a path whose inserted values are escaped. @param {TemplateStringsArray} parts @param {...(string | number)} values */
export function path(parts, ...values) {
  return String.raw({ raw: parts }, ...values.map((value) => encodeURIComponent(value)));
}

export const signedIn = () => sessionStorage.getItem("access_token") !== null;

/** @param {Tokens} tokens */
export function remember(tokens) {
  sessionStorage.setItem("access_token", tokens.access_token);
  sessionStorage.setItem("refresh_token", tokens.refresh_token);
}

export function forget() {
  sessionStorage.clear();
  dispatchEvent(new Event("session"));
}

/** @param {string} username @param {string} password */
export async function signIn(username, password) {
  remember(await send("POST", "/auth/login", { username, password }));
  dispatchEvent(new Event("session"));
}

export async function signOut() {
  history.replaceState(null, "", "#/"); // The next user starts afresh, whereas an expired session resumes on its page.
  await send("POST", "/auth/logout", { refresh_token: sessionStorage.getItem("refresh_token") }).finally(forget);
}

/** @param {string} method @param {string} url @param {object} [body] @param {Record<string, string>} [extra] @param {AbortSignal} [signal] */
async function attempt(method, url, body, extra, signal) {
  const headers = new Headers(extra);
  if (body) headers.set("Content-Type", "application/json");
  if (signedIn()) headers.set("Authorization", `Bearer ${sessionStorage.getItem("access_token")}`);
  try {
    return await fetch(`api/v1${url}`, { method, headers, body: JSON.stringify(body), cache: "no-store", signal });
  } catch {
    throw new ApiError({ detail: "pgstow does not answer. Check that it is running and that you can reach it." });
  }
}

/** @param {Response} response */
async function refusal(response) {
  const fallback = { status: response.status, detail: `The server answered ${response.status} ${response.statusText}.` };
  return new ApiError(await response.json().catch(() => fallback));
}

/** A refresh token works once, so requests that fail together share one renewal. @type {Promise<void> | undefined} */
let renewal;

async function renew() {
  const response = await attempt("POST", "/auth/token/refresh", { refresh_token: sessionStorage.getItem("refresh_token") });
  if (response.status === 401) forget();
  if (!response.ok) throw await refusal(response);
  remember(await response.json());
}

/** @param {string} method @param {string} url @param {object} [body] @param {Record<string, string>} [headers] @param {AbortSignal} [signal] */
export async function request(method, url, body, headers, signal) {
  const token = sessionStorage.getItem("access_token");
  let response = await attempt(method, url, body, headers, signal);
  if (response.status === 401 && signedIn()) {
    if (token === sessionStorage.getItem("access_token")) await (renewal ??= renew().finally(() => (renewal = undefined)));
    response = await attempt(method, url, body, headers, signal);
  }
  if (!response.ok) throw await refusal(response);
  return response;
}

/**
 * @template T
 * @param {string} method @param {string} url @param {object} [body] @param {Record<string, string>} [headers]
 * @returns {Promise<T>}
 */
export async function send(method, url, body, headers) {
  return JSON.parse((await (await request(method, url, body, headers)).text()) || "null");
}

/** @template T @param {string} url @returns {Promise<T>} */
export const get = (url) => send("GET", url);

/** Adds the parameters that have a value to a URL. @param {string} url @param {Record<string, string | undefined>} parameters */
export function withQuery(url, parameters) {
  const query = new URLSearchParams(Object.entries(parameters).flatMap(([name, value]) => (value ? [[name, value]] : [])));
  return query.size ? `${url}${url.includes("?") ? "&" : "?"}${query}` : url;
}

/** Reads every page of a collection. @template T @param {string} url @returns {Promise<T[]>} */
export async function all(url) {
  /** @type {T[]} */
  const items = [];
  let cursor = "";
  do {
    /** @type {List<T>} */
    const page = await get(withQuery(url, { cursor }));
    items.push(...page.items);
    cursor = page.next_cursor ?? "";
  } while (cursor);
  return items;
}
