// Applies the theme chosen in the console to the API reference.
document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
