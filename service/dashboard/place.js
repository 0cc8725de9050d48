// What is being looked at. It is kept in the URL, as in #flows?start=…&end=…, so that it can be shared or gone back to.

export function place() {
  const [name, query] = location.hash.slice(1).split("?");
  return { ...Object.fromEntries(new URLSearchParams(query)), name };
}

/** A small step replaces the last one in the browser's history. */
export function go({ name, ...rest }, small = false) {
  const query = `${new URLSearchParams(Object.entries(rest).filter(([, value]) => value))}`.replaceAll("%3A", ":");
  location[small ? "replace" : "assign"](`#${name}${query && `?${query}`}`);
}
