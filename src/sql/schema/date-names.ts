import { snakeCase } from "../../base/names.js";

const NAMED_LIKE_A_DATE =
  /(^|_)(at|on|date|time|datetime|timestamp|ts|day|due|created|updated|modified|born|birthday)(_|$)/;

export const isNamedLikeADate = (name: string): boolean => NAMED_LIKE_A_DATE.test(snakeCase(name));
