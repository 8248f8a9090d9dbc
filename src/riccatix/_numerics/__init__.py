"""The mathematics, in array API operations alone. A backend is passed in as `lib`."""
