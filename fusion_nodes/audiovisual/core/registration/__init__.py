"""One estimate of every camera's and array's errors, which corrects them and gives their health."""
