// Requests to the service. Paths are relative, so the page also works under a proxy's prefix.

export class Problem extends Error {
  /** The status is 0 if no reply came. */
  constructor(status, detail, suggestions = []) {
    super(detail);
    Object.assign(this, { status, suggestions });
  }

  /** Whether a retry would fail in the same way. */
  get isFinal() {
    return this.status >= 400 && this.status < 500;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  clear: () => sessionStorage.removeItem("token"),
};

export const matrixPath = (name, route) => `matrices/${encodeURIComponent(name)}${route ? `/${route}` : ""}`;

const NO_REPLY = "The service does not answer.";
const OF_A_PROXY = {
  413: "A proxy before the service refuses a request this large. Raise its limit, which in nginx is client_max_body_size.",
  502: "The service does not answer its proxy.",
  504: "The service did not answer its proxy in time.",
};
const STRING_OR_LONG = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])\d{16,}(?![\d.eE])/g;

function url(path, params = {}) {
  const given = Object.entries(params).filter(([, value]) => value !== undefined && value !== null);
  return `v1/${path}?${new URLSearchParams(given)}`;
}

/** Returns the Authorization header. A header is bytes, so each byte of the token's UTF-8 becomes one character. */
const authorization = () =>
  token.get() ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token.get()))}` } : {};

/** Parses a reply, or throws a Problem. An integer key that is too large for a number is kept as text. */
function replyOf(status, text) {
  let body;
  try {
    body = JSON.parse(text.replace(STRING_OR_LONG, (found) => (found[0] === '"' ? found : `"${found}"`)) || "{}");
  } catch {
    throw new Problem(status < 400 ? 0 : status, OF_A_PROXY[status] ?? `Something other than the service answered, with ${status}.`);
  }
  if (status >= 400) throw new Problem(status, body.detail ?? `The service answered ${status}.`, body.cures);
  return status === 201 ? { ...body, isNew: true } : body;
}

/** Sends a request and returns its parsed reply. `timeout` is in milliseconds. */
export async function request(path, { params, json, signal, timeout, method } = {}) {
  const signals = [signal, timeout && AbortSignal.timeout(timeout)].filter(Boolean);
  const options = { method, headers: authorization(), body: json && JSON.stringify(json), signal: AbortSignal.any(signals) };
  let response, text;
  try {
    response = await fetch(url(path, params), options);
    text = await response.text();
  } catch {
    throw new Problem(0, NO_REPLY);
  }
  return replyOf(response.status, text);
}

/** Posts a file, and reports the share of it that has gone, which `fetch` cannot do. */
export function post(path, body, { params, headers: own, key, signal, onProgress }) {
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    sending.open("POST", url(path, params));
    const headers = { ...own, ...authorization(), "Content-Type": "application/octet-stream", ...(key && { "Idempotency-Key": key }) };
    for (const header of Object.entries(headers)) sending.setRequestHeader(...header);
    sending.upload.onprogress = ({ loaded, total }) => onProgress(total ? loaded / total : 1);
    sending.onload = () => resolve(sending);
    sending.onerror = sending.onabort = () => reject(new Problem(0, NO_REPLY));
    if (signal.aborted) return sending.onabort();
    signal.addEventListener("abort", () => sending.abort());
    sending.send(body);
  }).then(({ status, responseText }) => replyOf(status, responseText));
}
