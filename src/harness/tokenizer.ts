// The build replaces this module with a bundle of the one encoding, so that users need not install all the others.
export { countTokens } from "gpt-tokenizer/encoding/o200k_base";
