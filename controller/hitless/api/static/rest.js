// The controller's public REST API, which is all that the page knows of it.
import { plainly } from "./words.js";

export async function call(method, path, body, { more, seconds, withVersion } = {}) {
  const token = sessionStorage.getItem("token");
  const headers = {
    ...(token && { Authorization: `Bearer ${token}` }),
    ...(body && { "Content-Type": "application/json" }),
    ...more,
  };
  const signal = seconds ? AbortSignal.timeout(1000 * seconds) : null;
  let response, data;
  try {
    response = await fetch(path, { method, headers, signal, body: body && JSON.stringify(body) });
    data = response.status === 204 ? null : await response.json();
  } catch {
    throw new Error("The controller does not answer.");
  }
  if (!response.ok) throw Object.assign(new Error(plainly(data.detail)), { status: response.status, leader: data.leader });
  return withVersion ? [data, response.headers.get("ETag")] : data;
}

export const get = (path) => call("GET", path, null, { seconds: 15 });
export const getSlowly = (path) => call("GET", path, null, { seconds: 180 });

// The answer, or else {refusal} if it has this status.
export const getUnless = (status, path) =>
  get(path).catch((error) => (error.status === status ? { refusal: error.message } : Promise.reject(error)));
