import { call, get, session } from "./api.js";
import { field, fill, h, panel } from "./dom.js";

export function signIn(done) {
  const problem = h("p.problem", { role: "alert" }, session.token && "The token has expired, or is not good.");
  session.token = null;

  function form(label, tokenOf, ...fields) {
    const onsubmit = async (event) => {
      event.preventDefault();
      try {
        session.token = await tokenOf(new FormData(event.target));
        await get("/waystate/workers");
        done();
      } catch (error) {
        session.token = null;
        fill(problem, error.message === "invalid_client" ? "The id or the secret is wrong." : error.message);
      }
    };
    return h("form.stacked", { onsubmit }, fields, h("button.primary", {}, label));
  }

  async function asClient(typed) {
    const body = new URLSearchParams([["grant_type", "client_credentials"], ...typed]);
    return (await call("POST", "/oauth/token", { body })).access_token;
  }

  const input = (name, type) => h("input", { name, type, required: true });
  const content = h(
    "div.narrow",
    {},
    h("h1", {}, "Sign in"),
    problem,
    panel(
      "With a client of this server",
      form("Sign in", asClient, field("Client id", input("client_id")), field("Secret", input("client_secret", "password"))),
    ),
    panel(
      "Or with a token",
      form("Use the token", (typed) => typed.get("token").trim(), field("Token", input("token", "password"))),
    ),
  );
  return { title: "Sign in", content };
}
