export { createHttpHandler, type HttpHandler } from "./server/handler.js";
export { type Identify, type RegisterOptions, registerTools } from "./tools/register.js";
