// The user's token, which is kept nowhere but in this variable.

const LONGEST_TOKEN = 8000; // the worker reads no longer header
const INVISIBLE = /[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}]/u;

let heldToken = "";

function holdToken(token) {
  heldToken = token;
  byId("token").value = "";
  byId("token").placeholder = token ? "Entered" : "";
  byId("sign-out").hidden = !token;
}

// Name the first character that is not plain ASCII and passes the test, or give null.
function oddCharacter(text, isOdd) {
  const characters = [...text];
  const at = characters.findIndex((one) => !/[ -~]/.test(one) && isOdd(one));
  if (at < 0) return null;
  const kind = INVISIBLE.test(characters[at]) ? "an invisible character" : "a character that is not ASCII";
  const codePoint = characters[at].codePointAt(0).toString(16).toUpperCase().padStart(4, "0");
  return `${kind}, U+${codePoint}, at position ${at + 1}`;
}

// Say why the token cannot be sent, or give null.
function tokenFault(token) {
  if (token.length > LONGEST_TOKEN) return `The token is longer than ${whole(LONGEST_TOKEN)} characters.`;
  const odd = oddCharacter(token, () => true);
  return odd && `The token holds ${odd}.`;
}
