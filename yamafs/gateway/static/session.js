// The token, who it stands for, and every request that carries it.

import { encodePath } from "./text.js";

const KEY = "yamafs-token";
const NO_ANSWER = "the gateway does not answer";

export const session = { token: "", user: null, onRefused: () => {} };

export const storedToken = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

export async function signIn(token, { remember = false } = {}) {
  if (!/^[\x21-\x7e]+$/.test(token)) throw failure(401, { message: "that is no token; paste it whole" });
  session.user = await call("whoami", {}, { token });
  session.token = token;
  if (token !== storedToken()) (remember ? localStorage : sessionStorage).setItem(KEY, token);
}

export function forget(token) {
  for (const store of [sessionStorage, localStorage]) if (store.getItem(KEY) === token) store.removeItem(KEY);
}

// These only keep useless buttons out of sight. The daemon decides.
export const isConfined = () => session.user.paths.length > 0;
export const isAdmin = () => session.user.role === "admin" && !isConfined();
export const isWriter = () => session.user.role !== "reader";
export const mayTouch = (path) =>
  !isConfined() || session.user.paths.some((tree) => `${path}/`.startsWith(tree === "/" ? "/" : `${tree}/`));
export const mayChange = (path) => isWriter() && mayTouch(path) && !path.split("/").includes(".snapshot");

function failure(status, body) {
  const message = body?.message ?? (status ? `the gateway answered with status ${status}` : NO_ANSWER);
  return Object.assign(new Error(message), { status, kind: body?.error });
}

/** Make one of the calls in calls.py. */
export async function call(name, args = {}, { token = session.token, signal } = {}) {
  const response = await fetch(`api/${name}`, {
    method: "POST",
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: JSON.stringify(args, (key, value) => (typeof value === "number" ? String(value) : value)),
    signal,
  }).catch(() => null);
  const body = await response?.json().catch(() => null);
  if (response?.ok && body) return body;
  const error = failure(response?.ok ? 0 : response?.status, body);
  if (error.status === 401 && token === session.token) session.onRefused(error);
  throw error;
}

/** Stream a file from the user's disk. Only XMLHttpRequest tells how far that has come. */
export function put(path, file, { overwrite, signal, onProgress }) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open("PUT", `files${encodePath(path)}${overwrite ? "?overwrite=true" : ""}`);
    request.setRequestHeader("Authorization", `Bearer ${session.token}`);
    request.setRequestHeader("Content-Type", "application/octet-stream");
    request.responseType = "json";
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onloadend = () => {
      const { status, response } = request;
      if (status >= 200 && status < 300) resolve();
      else reject(failure(status, status ? response : { message: "the upload was cut off" }));
    };
    signal.onabort = () => request.abort();
    request.send(file);
  });
}
