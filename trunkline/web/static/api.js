// Asks the coordinator. A frozen one answers nothing, so every request has a time limit.

/** A request that the server understood and turned down. */
export class Refusal extends Error {}

export async function ask(name, query = {}, timeoutMs = 5000) {
  const signal = AbortSignal.timeout(timeoutMs);
  const response = await fetch(`api/${name}?${new URLSearchParams(query)}`, { signal });
  const body = await response.json();
  if (!response.ok) throw new Refusal(body.error);
  return body;
}
