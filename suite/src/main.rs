fn main() -> std::process::ExitCode {
    imsos::main()
}
