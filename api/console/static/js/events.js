import { request } from "./api.js";

const retrySeconds = 5;

/**
 * Calls back at each server-sent event until the signal ends, and connects again after a failure.
 * EventSource cannot send a bearer token, so this reads the stream itself.
 * @param {AbortSignal} signal @param {() => void} happened
 */
export async function followEvents(signal, happened) {
  while (!signal.aborted) {
    try {
      const { body } = await request("GET", "/events", undefined, undefined, signal);
      const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
      for (let part = await reader?.read(); part && !part.done; part = await reader?.read()) {
        // A page's own reads are audited, so an audit event would set off the next one.
        if (/^event: (alert|execution)$/m.test(part.value)) happened();
      }
    } catch {
      // The page's own timer reports a server that does not answer.
    }
    await new Promise((resolve) => setTimeout(resolve, retrySeconds * 1000));
  }
}
