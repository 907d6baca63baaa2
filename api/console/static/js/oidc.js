// Signing in at the identity provider: the authorization code flow with PKCE. The server talks to the provider.
import { ApiError, remember, send } from "./api.js";

const redirectUri = () => location.origin + location.pathname;

/** Leaves for the provider, which sends the browser back with a code. */
export async function leaveForProvider() {
  /** @type {SignInAttempt} */
  const attempt = await send("POST", "/auth/oidc/start", { redirect_uri: redirectUri() });
  sessionStorage.setItem("sign_in", JSON.stringify({ ...attempt, page: location.hash }));
  location.assign(attempt.url);
}

/** Finishes a sign-in, if the address is the provider's answer to one. */
export async function returnFromProvider() {
  const answer = new URLSearchParams(location.search);
  if (!answer.has("state")) return;
  /** @type {(SignInAttempt & {page: string}) | null} */
  const attempt = JSON.parse(sessionStorage.getItem("sign_in") ?? "null");
  sessionStorage.removeItem("sign_in");
  history.replaceState(null, "", location.pathname + (attempt?.page ?? "")); // The code stays out of the history.
  if (attempt?.state !== answer.get("state")) throw new ApiError({ detail: "This sign-in was not started in this tab. Try again." });
  const code = answer.get("code");
  if (!code) throw new ApiError({ detail: `The identity provider refused: ${answer.get("error_description") ?? answer.get("error")}` });
  remember(await send("POST", "/auth/oidc/login", { redirect_uri: redirectUri(), code, code_verifier: attempt.code_verifier, nonce: attempt.nonce }));
}
