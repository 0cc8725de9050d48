// Requests to the service. Paths are relative, so the page also works under a proxy's prefix.

export class Problem extends Error {
  constructor(status, detail, cures = []) {
    super(detail);
    this.status = status;
    this.cures = cures;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
};

/** A key may be too large for a JavaScript number. */
const parsed = (text) => JSON.parse(text.replace(/\{"key": (\d+)/g, '{"key": "$1"'));

export async function request(path, { params = {}, headers = {}, ...options } = {}) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value));
  // A header is bytes: spell the token's UTF-8 as one character for each.
  if (token.get()) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token.get()))}`;
  const response = await fetch(`v1/${path}?${query}`, { ...options, headers });
  const body = await response.text().then(parsed).catch(() => ({}));
  if (!response.ok) throw new Problem(response.status, body.detail ?? response.statusText, body.cures);
  return body;
}

export const matrixPath = (name, route) => `matrices/${encodeURIComponent(name)}${route ? `/${route}` : ""}`;
